package ledger

import (
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// leaseGrace is how long Vault has to revoke a lease that has ended. After that
// the sweep deletes the token, as Vault may have lost the lease or never got it.
const leaseGrace = 2 * time.Minute

// Standing is what a record means at present. It follows from the stored state,
// the time, and what this process has seen. The order of the values means nothing.
type Standing uint8

// The standings.
const (
	Unread     Standing = iota // only the record's key is known so far
	Unreadable                 // the record is damaged, or of a newer format
	Held                       // a request is working on the token
	Leased                     // the token's lease is running
	Owed                       // the token is to be found or deleted
	Unlisted                   // it is owed, but a listing lacked it
	Expired                    // it is owed, but Keepit's own expiry has passed
	OutOfReach                 // it is to be deleted, but the root no longer reaches its account
)

// IsReadable reports whether more is known of the record than its key.
func (s Standing) IsReadable() bool { return s != Unread && s != Unreadable }

// IsIdle reports whether the record has been read and no request is working on its token.
func (s Standing) IsIdle() bool { return s.IsReadable() && s != Held }

// IsOwed reports whether the sweep has to find or delete the token.
func (s Standing) IsOwed() bool { return s == Owed || s == Unlisted || s == Expired }

// mayBeLeased reports whether the token has a lease, is about to get one, or may have one for all that is known.
func (s Standing) mayBeLeased() bool { return s == Leased || s == Held || !s.IsReadable() }

// mayWork reports whether the token is a reason to keep the mount's config.
func (s Standing) mayWork() bool { return s != Expired && s != OutOfReach }

// These are the states of a record that has not been read. They are never stored.
const (
	stateUnread     store.State = "unread"
	stateUnreadable store.State = "unreadable"
)

// entry is a record in the index.
type entry struct {
	Summary
	held     bool
	revoked  bool     // its token is to be deleted, whatever storage says
	missedAt unixTime // when a listing first lacked its token
	dueAt    unixTime // when its standing changes by itself
	queuedAt int      // its position in the queue, if it has a dueAt
}

// standingAt returns the entry's standing, and when time alone changes that, or 0 for never.
func (e *entry) standingAt(now unixTime) (_ Standing, until unixTime) {
	leaseOver := e.leasedUntil + unixTime(leaseGrace.Microseconds())
	switch state := e.State(); {
	case state == stateUnread:
		return Unread, 0
	case state == stateUnreadable:
		return Unreadable, 0
	case e.held:
		return Held, 0
	case e.endedBy != 0 && e.endedBy <= now:
		return Expired, 0
	case state == store.OutOfReach:
		return OutOfReach, e.endedBy
	case e.missedAt != 0:
		return Unlisted, e.endedBy
	case state != store.Live, e.leasedUntil != 0 && leaseOver <= now:
		return Owed, e.endedBy
	case e.leasedUntil == 0, e.endedBy != 0 && e.endedBy < leaseOver:
		return Leased, e.endedBy
	}
	return Leased, leaseOver
}
