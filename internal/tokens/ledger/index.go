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
	entries    map[string]*entry
	names      counts[string]
	places     counts[place]
	owed       map[*entry]time.Time // since when
	outOfReach map[*entry]struct{}
	queue      expiryQueue
}

// place is what records are counted by.
type place struct {
	role string
	Standing
}

func (e *entry) place() place { return place{role: e.Role(), Standing: e.Standing} }

// counts has no key whose count is zero.
type counts[K comparable] map[K]int

func (c counts[K]) add(key K, n int) {
	c[key] += n
	if c[key] == 0 {
		delete(c, key)
	}
}

func newIndex() index {
	return index{
		entries:    map[string]*entry{},
		names:      counts[string]{},
		places:     counts[place]{},
		owed:       map[*entry]time.Time{},
		outOfReach: map[*entry]struct{}{},
	}
}

// count returns how many of a role's records have one of these standings.
func (x *index) count(role string, standings ...Standing) (n int) {
	for _, standing := range standings {
		n += x.places[place{role: role, Standing: standing}]
	}
	return n
}

// put adds a record, or replaces what is known of it.
func (x *index) put(r *store.Record) {
	e := x.entries[r.ID]
	if e == nil {
		e = &entry{}
		x.entries[r.ID] = e
	} else {
		x.unfile(e)
	}
	e.Summary = summarise(r)
	if e.revoked {
		e.revoke()
	}
	x.file(e)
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
	e.Standing, e.dueAt = e.standingAt(toUnix(time.Now()))
	if e.dueAt != 0 {
		heap.Push(&x.queue, e)
	}
	x.places.add(e.place(), 1)
	x.names.add(e.Username, 1)
	if e.Standing == OutOfReach {
		x.outOfReach[e] = struct{}{}
	}
	if !e.Standing.IsOwed() {
		delete(x.owed, e)
	} else if x.owed[e].IsZero() {
		x.owed[e] = time.Now()
	}
}

func (x *index) unfile(e *entry) {
	if e.dueAt != 0 {
		heap.Remove(&x.queue, e.queuedAt)
	}
	x.places.add(e.place(), -1)
	x.names.add(e.Username, -1)
	delete(x.outOfReach, e)
}

// catchUp files again the entries whose standing has changed with time.
func (x *index) catchUp() {
	for now := toUnix(time.Now()); len(x.queue) > 0 && x.queue[0].dueAt <= now; {
		x.change(x.queue[0].ID, func(*entry) {})
	}
}
