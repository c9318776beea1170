package subaccounts

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
)

// resumeReuse is how long a survey that takes several requests goes by the same walk.
const resumeReuse = time.Hour

// firstListPatience is how long Keepit has for the list with which a walk starts. With a longer
// request timeout, a survey would otherwise report a walk that goes on, and never Keepit's silence.
const firstListPatience = 30 * time.Second

// Stage is how far a survey of all accounts has come. It decides which walk will do: if
// each request started its own, a walk that outlasts a request would never be used.
type Stage int

const (
	// Starting is a survey's first request.
	Starting Stage = iota
	// AwaitingWalk follows a request whose time ran out before the walk ended.
	AwaitingWalk
	// Resuming follows a request that came part of the way through the accounts.
	Resuming
)

// Found is the accounts below the mount's, as far as Keepit has listed them.
type Found struct {
	Accounts []string
	// Failure names a list that Keepit failed to give, so that Accounts may lack some.
	Failure error
	// StillWalking is set if the caller's time ran out before the walk ended. The walk goes on.
	StillWalking bool
	// Waited is set if the caller waited for longer than a survey that goes on would have.
	Waited bool
}

// All returns every account below the mount's. An error is about the list of the
// mount's own children, or means that Keepit was not asked.
func (d *Directory) All(ctx context.Context, conn *connection.Conn, stage Stage) (Found, error) {
	top := conn.AccountID
	walked := d.lastWalk(conn, top)
	goesOn := stage == Resuming || (stage == AwaitingWalk && !d.isWalking(conn, top))
	reused := goesOn && walked != nil && walked.age() < resumeReuse
	started := time.Now()
	var err error
	switch {
	case reused:
		// New children are welcome, but a slow list of them must not use up the request's time.
		briefly, cancel := context.WithTimeout(ctx, listReuse)
		defer cancel()
		_, _ = d.childrenOf(briefly, conn, top, time.Now().Add(-listReuse))
	case walked.isReusable(walkReuse):
		_, err = d.childrenOf(ctx, conn, top, time.Now().Add(-listReuse))
	default:
		if err = d.awaitFirstList(ctx, conn); err == nil {
			walked, err = d.walkAfter(ctx, conn, top, walked.started())
		}
	}

	children, _, _ := d.lists.Peek(accountKey{conn: conn.Key(), account: top})
	switch {
	case err != nil && ctx.Err() != nil:
		return Found{Accounts: slices.Clone(children.ids), StillWalking: true}, nil
	case err != nil:
		return Found{}, err
	}
	waited := !reused && time.Since(started) > listReuse
	all := append(walked.accounts(), children.ids...)
	slices.Sort(all)
	return Found{Accounts: slices.Compact(all), Failure: walked.failure, Waited: waited}, nil
}

// awaitFirstList fails if Keepit fails to list the mount's own children.
// A shorter request timeout does the same inside the walk.
func (d *Directory) awaitFirstList(ctx context.Context, conn *connection.Conn) error {
	if conn.Timeout() <= firstListPatience {
		return nil
	}
	ctx = pace.WithPatience(ctx, conn.Patience(firstListPatience))
	_, err := d.childrenOf(ctx, conn, conn.AccountID, time.Now().Add(-listReuse))
	return conn.UnlessAbandoned(ctx, "list subaccounts", err)
}
