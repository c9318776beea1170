package ledger

import (
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// rememberedGone is the least number of ids and names of deleted tokens that are remembered.
const rememberedGone = 8192

// goneTokens has the times at which the last tokens were deleted, by id and by
// name. Two generations bound its size without forgetting all at once.
type goneTokens struct {
	newer map[string]time.Time
	older map[string]time.Time
}

func (g *goneTokens) add(token store.Target) {
	if g.newer == nil || len(g.newer) >= rememberedGone {
		g.older = g.newer
		g.newer = map[string]time.Time{}
	}
	g.newer[token.ID] = time.Now()
	g.newer[token.Username] = time.Now()
}

// GoneSince reports whether the token with this id or name is among the last
// that were deleted, and was deleted no earlier than since.
func (l *Ledger) GoneSince(key string, since time.Time) bool {
	defer l.lock()()
	at, ok := l.gone.newer[key]
	if !ok {
		at, ok = l.gone.older[key]
	}
	return ok && !at.Before(since)
}
