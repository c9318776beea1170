package ledger

import (
	"container/heap"
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// index is the ledger in memory. It keeps its counts and its set of owed
// clean-ups current as records change, so no question asked of it in the
// steady state depends on the number of healthy tokens. The ledger locks it.
type index struct {
	entries map[string]*entry
	names   counts[string]
	places  counts[place]
	owed    map[*entry]time.Time // since when
	queue   expiryQueue
}

type place struct {
	role string
	Standing
}

// counts has no key whose count is zero.
type counts[K comparable] map[K]int

func (c counts[K]) add(key K, n int) {
	if c[key] += n; c[key] == 0 {
		delete(c, key)
	}
}

func newIndex() index {
	return index{entries: map[string]*entry{}, names: counts[string]{}, places: counts[place]{}, owed: map[*entry]time.Time{}}
}

// put adds a record, or replaces what is known of it.
func (x *index) put(r *store.Record) *entry {
	e := x.entries[r.ID]
	if e == nil {
		e = &entry{}
		x.entries[r.ID] = e
	} else {
		x.unfile(e)
	}
	e.Summary = summarise(r)
	x.file(e)
	return e
}

// change edits an entry, if there is one.
func (x *index) change(id string, edit func(*entry)) {
	if e := x.entries[id]; e != nil {
		x.unfile(e)
		edit(e)
		x.file(e)
	}
}

func (x *index) remove(id string) {
	if e := x.entries[id]; e != nil {
		x.unfile(e)
		delete(x.entries, id)
		delete(x.owed, e)
	}
}

// file works out an entry's standing, and counts it under that.
func (x *index) file(e *entry) {
	if e.Standing, e.dueAt = e.standingAt(toUnix(time.Now())); e.dueAt != 0 {
		heap.Push(&x.queue, e)
	}
	x.places.add(place{e.Role(), e.Standing}, 1)
	x.names.add(e.Username, 1)
	if e.Standing < Owed {
		delete(x.owed, e)
	} else if x.owed[e].IsZero() {
		x.owed[e] = time.Now()
	}
}

func (x *index) unfile(e *entry) {
	if e.dueAt != 0 {
		heap.Remove(&x.queue, e.queuedAt)
	}
	x.places.add(place{e.Role(), e.Standing}, -1)
	x.names.add(e.Username, -1)
}

// catchUp files again the entries whose standing has changed with time.
func (x *index) catchUp() {
	for now := toUnix(time.Now()); len(x.queue) > 0 && x.queue[0].dueAt <= now; {
		x.change(x.queue[0].ID, func(*entry) {})
	}
}

// expiryQueue is a heap.Interface with the entry that is due first on top.
type expiryQueue []*entry

func (q *expiryQueue) Len() int { return len(*q) }

func (q *expiryQueue) Less(i, j int) bool { return (*q)[i].dueAt < (*q)[j].dueAt }

func (q *expiryQueue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].queuedAt, s[j].queuedAt = i, j
}

func (q *expiryQueue) Push(value any) {
	if e, ok := value.(*entry); ok {
		e.queuedAt = len(*q)
		*q = append(*q, e)
	}
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return e
}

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
	Unlisted                   // the same, but a listing lacked it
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
		return Unlisted, e.endedBy
	case state != store.Live, e.leasedUntil != 0 && leaseOver <= now:
		return Owed, e.endedBy
	case e.leasedUntil == 0, e.endedBy != 0 && e.endedBy < leaseOver:
		return Leased, e.endedBy
	}
	return Leased, leaseOver
}
