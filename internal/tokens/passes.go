package tokens

import (
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/store"
)

// tokenKind is what a read-back vouches for. Keepit could honour one way of
// limiting a life and ignore the other.
type tokenKind struct {
	generation   uint64
	account, acl string
	byDate       bool
}

func kindOf(conn *connection.Conn, r *store.Record) tokenKind {
	return tokenKind{conn.Generation(), r.AccountID, r.ACL, r.ByDate}
}

// pass is what read-backs have shown of one kind of token.
type pass struct {
	// passedAt is when the last token that was as asked for was made.
	passedAt time.Time
	// These say how the last one failed.
	wider, primary, unlisted bool
	// newest is the last token that was handed out.
	newest ledger.Summary
}

type passes struct {
	mu     sync.Mutex
	byKind map[tokenKind]*pass
}

func (m *passes) last(kind tokenKind) (last pass) {
	m.update(kind, func(p *pass) { last = *p })
	return last
}

func (m *passes) update(kind tokenKind, change func(*pass)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byKind == nil {
		m.byKind = map[tokenKind]*pass{}
	}
	if m.byKind[kind] == nil {
		m.byKind[kind] = &pass{}
	}
	change(m.byKind[kind])
}

// note keeps what a listing showed of a token made at madeAt. A partial check vouches for no other token.
func (m *passes) note(kind tokenKind, found Finding, madeAt time.Time, partial bool) {
	m.update(kind, func(p *pass) {
		switch p.unlisted = false; {
		case found.Wider != "":
			*p = pass{wider: true, primary: found.primary}
		case found == Finding{} && !partial:
			p.passedAt, p.wider, p.primary = slices.MaxFunc([]time.Time{p.passedAt, madeAt}, time.Time.Compare), false, false
		}
	})
}

func (m *passes) used(kind tokenKind, r *store.Record) {
	newest := ledger.Summarise(r)
	m.update(kind, func(p *pass) { p.newest = newest })
}

// runningOut returns the newest token of each kind whose pass is getting old
// and has been relied on. It forgets the kinds of which nothing is worth knowing.
func (m *passes) runningOut(generation uint64) (newest []ledger.Summary) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for kind, p := range m.byKind {
		switch age := time.Since(p.passedAt); {
		case kind.generation != generation, age > passLife && !p.wider && !p.unlisted:
			delete(m.byKind, kind)
		case age >= renewPassAt && age < passLife && p.newest.IssuedAt().After(p.passedAt):
			newest = append(newest, p.newest)
		}
	}
	return newest
}
