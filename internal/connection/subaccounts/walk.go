package subaccounts

import (
	"context"
	"errors"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// lastWalk returns the last walk from top that ended, however old, or nil.
func (d *Directory) lastWalk(conn *connection.Conn, top string) *tree {
	walked, _, _ := d.walks.Peek(accountKey{conn: conn.Key(), account: top})
	return walked
}

func (d *Directory) isWalking(conn *connection.Conn, top string) bool {
	_, walking := d.walking.Load(accountKey{conn: conn.Key(), account: top})
	return walking
}

// walkAfter returns a walk from top that started after since. Callers share it, and it goes on if ctx ends.
func (d *Directory) walkAfter(ctx context.Context, conn *connection.Conn, top string, since time.Time) (*tree, error) {
	key := accountKey{conn: conn.Key(), account: top}
	return d.walks.Since(ctx, key, since, func(ctx context.Context) (*tree, error) {
		d.walking.Store(key, true)
		defer d.walking.Delete(key)
		d.forgetFormerRoot(conn)
		return d.walkInBackground(ctx, conn, top)
	})
}

// forgetFormerRoot lets go of walks that nobody will ask for again. They are
// large and are kept for weeks, in which a root may be replaced many times.
func (d *Directory) forgetFormerRoot(conn *connection.Conn) {
	former := d.lastWalker.Swap(conn)
	if former == nil || former.Key() == conn.Key() {
		return
	}
	for _, top := range []string{former.AccountID, former.Root.AccountID} {
		d.walks.Forget(accountKey{conn: former.Key(), account: top})
	}
}

func (d *Directory) walkInBackground(ctx context.Context, conn *connection.Conn, top string) (*tree, error) {
	startedAt := time.Now()
	// After a recent walk in which some lists failed, only those are asked for again.
	listsSince := startedAt
	if last := d.lastWalk(conn, top); last != nil && last.failure != nil && last.age() < walkReuse {
		listsSince = last.oldestList.Add(-time.Nanosecond)
	}
	children, err := d.childrenOf(ctx, conn, top, startedAt.Add(-listReuse))
	if err != nil {
		return nil, err
	}
	lists := &patientLister{directory: d, conn: conn, since: listsSince}
	walked, err := walk(ctx, conn, top, children, lists.list)
	if err != nil {
		return nil, err
	}
	walked.startedAt = startedAt
	walked.endedAt = time.Now()
	return walked, nil
}

// lister returns the list of one account's children.
type lister func(ctx context.Context, parent string) (list, error)

// walk lists the accounts below top's children, level by level. Keepit's failures are noted
// in the tree. A list that was never asked for says nothing of Keepit, and fails the walk.
func walk(ctx context.Context, conn *connection.Conn, top string, children list, ask lister) (*tree, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var mu sync.Mutex
	found := &tree{top: top, parents: map[string]string{}, oldestList: children.askedAt}
	for level := found.add(top, children); len(level) > 0; {
		var next []string
		pace.Each(ctx, conn.Client.Limiter(), level, func(parent string) {
			answer, err := ask(ctx, parent)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err == nil:
				next = append(next, found.add(parent, answer)...)
			case keepitapi.IsNotAsked(err):
				stop(unknownBelow(parent, err))
			case found.failure == nil:
				found.failure = unknownBelow(parent, err)
			}
		})
		level = next
	}
	if cause := context.Cause(ctx); cause != nil {
		if errors.Is(cause, ctx.Err()) {
			return nil, connection.ErrNoTurn
		}
		return nil, cause
	}
	return found, nil
}
