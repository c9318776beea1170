package subaccounts

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// tree is what one walk found below an account. It never changes once the walk
// has ended. A nil tree stands for no walk, which shows nothing.
type tree struct {
	top string
	// parents has the parent of each account that was found.
	parents map[string]string
	// failure and refusal name a list that Keepit failed to give, and one that it refused.
	failure, refusal error

	startedAt, endedAt time.Time
	// oldestList is when the oldest of the lists was asked for.
	oldestList time.Time
}

// add takes in one account's list, and returns the accounts that are new.
func (t *tree) add(parent string, children list) (added []string) {
	if children.askedAt.Before(t.oldestList) {
		t.oldestList = children.askedAt
	}
	if children.refusal != nil && t.refusal == nil {
		t.refusal = unknownBelow(parent, children.refusal)
	}
	for _, id := range children.ids {
		if !t.has(id) && id != t.top {
			t.parents[id] = parent
			added = append(added, id)
		}
	}
	return added
}

func (t *tree) has(account string) bool { return t != nil && t.parents[account] != "" }

// lacks reports whether Keepit answered for every account, and listed this one under none.
func (t *tree) lacks(account string) bool { return t != nil && t.failure == nil && !t.has(account) }

// gap says why the tree may not be whole.
func (t *tree) gap() error { return cmp.Or(t.failure, t.refusal) }

func (t *tree) accounts() []string { return slices.Sorted(maps.Keys(t.parents)) }

// ancestors returns the accounts between the top and an account, from the top down.
func (t *tree) ancestors(account string) (ids []string) {
	for t.has(account) && t.parents[account] != t.top {
		account = t.parents[account]
		ids = append(ids, account)
	}
	slices.Reverse(ids)
	return ids
}

// started returns the zero time if there was no walk.
func (t *tree) started() time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.startedAt
}

// age leaves out the time that the walk itself took, as a new one would take as long.
// Otherwise a long walk would be too old by the time it ended.
func (t *tree) age() time.Duration { return time.Since(t.oldestList) - t.endedAt.Sub(t.startedAt) }

// isReusable reports whether the walk is younger than limit. One in which a list failed is
// reused only for a moment, so that the mount works again as soon as Keepit does.
func (t *tree) isReusable(limit time.Duration) bool {
	return t != nil && t.age() < limit && (t.failure == nil || time.Since(t.endedAt) < listReuse)
}
