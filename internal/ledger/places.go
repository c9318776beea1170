package ledger

import "fmt"

// FullError is a role at its max_tokens.
type FullError struct {
	role        string
	limit, live int
	// Uncertain are the places of tokens that may not exist, or are being deleted.
	Uncertain []Summary
}

func (e *FullError) Error() string {
	advice := "revoke a lease, wait for one to end, or raise max_tokens"
	if len(e.Uncertain) > 0 {
		advice = "an uncertain place is that of a token whose create or delete Keepit has not confirmed, and is free again soon after Keepit answers"
	}
	return fmt.Sprintf("role %q is at its max_tokens of %d, with %d live and %d uncertain; %s", e.role, e.limit, e.live, len(e.Uncertain), advice)
}

func (l *Ledger) placesTaken(role string) int {
	return l.index.counts[role] - l.index.vacated[role] + l.loaded.uncounted(role)
}

func (l *Ledger) full(role string, limit int) *FullError {
	l.mu.Lock()
	defer l.mu.Unlock()
	full := &FullError{role: role, limit: limit}
	for _, e := range l.index.owed {
		if e.Role() == role && !e.lapsed && !e.vacated {
			full.Uncertain = append(full.Uncertain, e.Summary)
		}
	}
	full.live = l.placesTaken(role) - len(full.Uncertain)
	return full
}

// Vacate frees the place under max_tokens of a token that a listing lacks. Its
// record stays, so that the sweep deletes the token if it arrives late.
func (l *Ledger) Vacate(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.owed[id]; e != nil && !e.lapsed && !e.vacated {
		e.vacated = true
		l.index.vacated[e.Role()]++
	}
}
