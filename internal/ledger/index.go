package ledger

import (
	"container/heap"
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// leaseGrace is how long Vault has to revoke a lease that has ended. After that
// the sweep does it: Vault may have lost the lease, or never got it.
const leaseGrace = 2 * time.Minute

type indexEntry struct {
	Summary
	dueAt    unixTime // when the queue next looks at it
	queuedAt int      // its place in the expiry queue, or -1
	held     bool     // a request is working on it
	lapsed   bool     // Keepit's own expiry has passed
	unleased bool     // its lease has ended
	vacated  bool     // it takes no place under max_tokens
}

// index is the ledger in memory. It keeps its counts and its set of owed
// clean-ups current as records change, so no question asked of it in the
// steady state depends on the number of healthy tokens. The ledger locks it.
type index struct {
	entries   map[string]*indexEntry
	owed      map[string]*indexEntry
	owedSince map[string]time.Time
	counts    map[string]int // tokens that may still work, by role
	vacated   map[string]int // of those, the ones that a listing lacked
	queue     expiryQueue
}

func newIndex() index {
	return index{entries: map[string]*indexEntry{}, owed: map[string]*indexEntry{}, counts: map[string]int{}, vacated: map[string]int{}, owedSince: map[string]time.Time{}}
}

// put adds or replaces an entry.
func (x *index) put(r *store.Record, held bool) {
	s := Summarise(r)
	since, wasOwed := x.owedSince[s.ID]
	if x.remove(s.ID); wasOwed {
		x.owedSince[s.ID] = since
	}
	e := &indexEntry{Summary: s, held: held, queuedAt: -1}
	x.entries[s.ID] = e
	x.counts[s.Role()]++
	e.dueAt = s.endedBy
	if leaseOver := toUnix(r.LeasedUntil.Add(leaseGrace)); !r.LeasedUntil.IsZero() && (e.dueAt == 0 || leaseOver < e.dueAt) {
		e.dueAt = leaseOver
	}
	if e.dueAt != 0 {
		heap.Push(&x.queue, e)
	}
	x.review(e)
}

func (x *index) remove(id string) {
	e := x.entries[id]
	if e == nil {
		return
	}
	if e.queuedAt >= 0 {
		heap.Remove(&x.queue, e.queuedAt)
	}
	x.uncount(e)
	delete(x.entries, id)
	delete(x.owed, id)
	delete(x.owedSince, id)
}

// review files a changed entry under owed, or takes it out.
func (x *index) review(e *indexEntry) {
	if !e.held && (e.lapsed || e.unleased || e.State() != store.Live) {
		x.owed[e.ID] = e
		if x.owedSince[e.ID].IsZero() {
			x.owedSince[e.ID] = time.Now()
		}
	} else {
		delete(x.owedSince, e.ID)
		delete(x.owed, e.ID)
	}
}

// lapse files under owed the tokens that have outlasted their lease, and stops
// counting those that Keepit has expired by now.
func (x *index) lapse(now time.Time) {
	for len(x.queue) > 0 && x.queue[0].dueAt < toUnix(now) {
		e := x.queue[0]
		switch {
		case e.endedBy == 0:
			e.unleased = true
			heap.Pop(&x.queue)
		case e.dueAt < e.endedBy:
			e.unleased, e.dueAt = true, e.endedBy
			heap.Fix(&x.queue, 0)
		default:
			heap.Pop(&x.queue)
			x.uncount(e)
		}
		x.review(e)
	}
}

func (x *index) uncount(e *indexEntry) {
	if e.lapsed {
		return
	}
	e.lapsed = true
	role := e.Role()
	if x.counts[role]--; x.counts[role] == 0 {
		delete(x.counts, role)
	}
	if e.vacated {
		if x.vacated[role]--; x.vacated[role] == 0 {
			delete(x.vacated, role)
		}
	}
}

// expiryQueue is a heap.Interface with the entry that is due first on top.
type expiryQueue []*indexEntry

func (q *expiryQueue) Len() int { return len(*q) }

func (q *expiryQueue) Less(i, j int) bool { return (*q)[i].dueAt < (*q)[j].dueAt }

func (q *expiryQueue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].queuedAt, s[j].queuedAt = i, j
}

func (q *expiryQueue) Push(value any) {
	if e, ok := value.(*indexEntry); ok {
		e.queuedAt = len(*q)
		*q = append(*q, e)
	}
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], e.queuedAt = nil, -1
	*q = (*q)[:last]
	return e
}
