package ledger

import (
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// leaseGrace is how long Vault has to revoke a lease that has ended. After that
// the sweep does it: Vault may have lost the lease, or never got it.
const leaseGrace = 2 * time.Minute

// Standing is what a record means at present.
type Standing uint8

// The standings. From Owed on, a record is the sweep's; up to Owed, it takes a place under max_tokens.
const (
	Unread     Standing = iota // only its key is known so far
	Unreadable                 // it is damaged, or of a newer format
	Held                       // a request is working on it
	Leased                     // its lease is running
	Owed                       // its token is to be found or deleted
	Vacated                    // the same, but a listing lacked it
	Expired                    // the same, but Keepit's own expiry has passed
)

// These are the states of a record that has not been read. They are never stored.
const (
	stateUnread     store.State = "unread"
	stateUnreadable store.State = "unreadable"
)

// entry is a record in the index.
type entry struct {
	Summary
	held     bool
	missedAt unixTime // when a listing first lacked its token
	dueAt    unixTime // when its standing changes by itself
	queuedAt int      // its place in the queue, if it has a dueAt
}

// standingAt also returns when time alone changes that, or 0 for never.
func (e *entry) standingAt(now unixTime) (_ Standing, until unixTime) {
	leaseOver := e.leasedUntil + unixTime(leaseGrace.Microseconds())
	switch state := e.traits.Value().state; {
	case state == stateUnread:
		return Unread, 0
	case state == stateUnreadable:
		return Unreadable, 0
	case e.held:
		return Held, 0
	case e.endedBy != 0 && e.endedBy <= now:
		return Expired, 0
	case e.missedAt != 0:
		return Vacated, e.endedBy
	case state != store.Live, e.leasedUntil != 0 && leaseOver <= now:
		return Owed, e.endedBy
	case e.leasedUntil == 0, e.endedBy != 0 && e.endedBy < leaseOver:
		return Leased, e.endedBy
	}
	return Leased, leaseOver
}
