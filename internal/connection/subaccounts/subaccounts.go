// Package subaccounts knows which accounts are below the mount's. Keepit lists
// only direct children, so finding them all takes a walk with one call for each
// account. An account counts as a subaccount by lists that are at most five minutes
// old, and one that cannot be listed hides only those below it.
package subaccounts

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// maxAge is how long a list counts as proof.
	maxAge = 5 * time.Minute
	// listReuse is how soon a request for an unknown account has a single list asked for again.
	listReuse = 2 * time.Second
	// walkReuse is how soon such a request starts another walk.
	walkReuse = time.Minute
	// hintAge is how long a walk is kept to say which lists are worth asking for. It is Vault's
	// default limit for a lease, so that a walk lasts from one renewal to the next.
	hintAge = 32 * 24 * time.Hour
)

// Directory is what is known of the accounts below a mount's.
type Directory struct {
	lists *memo.Memory[accountKey, list]
	walks *memo.Memory[accountKey, *tree]
	// walking has the keys of the walks that are under way.
	walking sync.Map
	// lastWalker is the connection that the last walk was for.
	lastWalker atomic.Pointer[connection.Conn]
}

// accountKey is what a list of an account's children, or a walk from it, depends on.
type accountKey struct {
	conn    connection.Key
	account string
}

// NewDirectory returns a Directory whose calls end with lifetime.
func NewDirectory(lifetime context.Context) *Directory {
	return &Directory{
		lists: memo.New[accountKey, list](lifetime, maxAge),
		walks: memo.New[accountKey, *tree](lifetime, hintAge),
	}
}

// Has reports whether Keepit has an account with exactly this id below the mount's.
// An error means that no list says either way. An account whose children Keepit
// refuses to list is taken to have none, as a customer's may have no such list.
func (d *Directory) Has(ctx context.Context, conn *connection.Conn, account string) (bool, error) {
	listed, err := d.isKnownSubaccount(ctx, conn, account)
	if listed || err != nil {
		return listed, err
	}
	walked := d.lastWalk(conn, conn.AccountID)
	if !walked.isReusable(walkReuse) || walked.has(account) {
		if walked, err = d.walkAfter(ctx, conn, conn.AccountID, walked.started()); err != nil {
			return false, err
		}
	}
	if !walked.has(account) {
		return false, walked.failure
	}
	// On a slow Keepit, a walk's first lists may be too old by the time it ends.
	return d.isListed(ctx, conn, conn.AccountID, account, time.Time{})
}

// HasLeft reports whether an account is known to be no subaccount of the mount's.
// It is for a renewal, which cannot wait for a long walk. The walk goes on without
// it, and answers the next renewal.
func (d *Directory) HasLeft(ctx context.Context, conn *connection.Conn, account string) bool {
	listed, err := d.isKnownSubaccount(ctx, conn, account)
	if listed {
		return false
	}
	walked := d.lastWalk(conn, conn.AccountID)
	if walked.lacks(account) && time.Since(walked.oldestList) < maxAge {
		return true
	}
	if err != nil {
		return false
	}
	// Renewals are often further apart than a walk counts. An account that had left
	// by the last walk, and in which Keepit still denies the root, has not come back.
	if walked.lacks(account) {
		if _, err := conn.Listing(ctx, account, time.Now().Add(-listReuse)); IsDenied(err) {
			return true
		}
	}
	walked, err = d.walkAfter(ctx, conn, conn.AccountID, walked.started())
	return err == nil && walked.lacks(account)
}

// IsDenied reports whether Keepit answered a call as it may in an account that was
// deleted or has moved away. Only IsOutOfReach tells whether that is the cause.
func IsDenied(err error) bool {
	// Keepit may also put a refusal into the body of a 200.
	statuses := []int{http.StatusForbidden, http.StatusNotFound, http.StatusOK}
	hasStatus := func(status int) bool { return keepitapi.HasStatus(err, status) }
	return keepitapi.IsRefusal(err) && slices.ContainsFunc(statuses, hasStatus)
}

// IsOutOfReach reports whether an account is neither the mount's nor the root's, and
// is missing from a whole walk of the root's subaccounts that was asked for after since.
// A list that failed, was refused or was not asked for proves nothing, and gives an error.
//
// Callers share a walk, which goes on if ctx ends first and then counts for five
// minutes. So the earlier since is, the fewer calls are made.
func (d *Directory) IsOutOfReach(
	ctx context.Context, conn *connection.Conn, account string, since time.Time,
) (bool, error) {
	top := cmp.Or(conn.Root.AccountID, conn.AccountID)
	if account == top || account == conn.AccountID {
		return false, nil
	}
	listed, err := d.isListed(ctx, conn, top, account, later(since, time.Now().Add(-listReuse)))
	if listed || err != nil {
		return false, err
	}
	walked := d.lastWalk(conn, top)
	usable := walked.isReusable(maxAge) && walked.oldestList.After(since) && !walked.has(account)
	if usable && walked.refusal != nil {
		usable = walked.isReusable(walkReuse)
	}
	for !usable {
		if walked, err = d.walkAfter(ctx, conn, top, later(since, walked.started())); err != nil {
			return false, err
		}
		// A walk that another caller started may have reused lists that are too old for this one.
		usable = walked.gap() != nil || !walked.oldestList.Before(since)
	}
	if walked.has(account) {
		return false, nil
	}
	return walked.gap() == nil, walked.gap()
}

// Below returns all accounts below one, sorted, by lists that are asked for now.
// It fails if any of those lists fails or is refused.
func Below(ctx context.Context, conn *connection.Conn, account string) ([]string, error) {
	ask := func(ctx context.Context, parent string) (list, error) { return askForList(ctx, conn, parent) }
	children, err := ask(ctx, account)
	if IsDenied(children.refusal) {
		return nil, unknownAccount{error: unknownBelow(account, children.refusal)}
	}
	if err := cmp.Or(err, children.refusal); err != nil {
		return nil, unknownBelow(account, err)
	}
	walked, err := walk(ctx, conn, account, children, ask)
	if err != nil {
		return nil, err
	}
	if err := walked.gap(); err != nil {
		return nil, err
	}
	return walked.accounts(), nil
}

// unknownAccount is Keepit's denial of the account that Below was given.
type unknownAccount struct{ error }

func (e unknownAccount) Unwrap() error { return e.error }

// IsUnknownAccount reports whether Below failed because Keepit denies the account itself, as
// it does for a mistyped id. The denial of an account further down is not the caller's mistake.
func IsUnknownAccount(err error) bool {
	_, is := errors.AsType[unknownAccount](err)
	return is
}

// isKnownSubaccount looks for an account without a walk: in the lists that still
// count, and then in a new list of the mount's own children.
func (d *Directory) isKnownSubaccount(ctx context.Context, conn *connection.Conn, account string) (bool, error) {
	listed, err := d.isListed(ctx, conn, conn.AccountID, account, time.Time{})
	if listed || (err != nil && !keepitapi.IsRefusal(err)) {
		return listed, err
	}
	children, err := d.childrenOf(ctx, conn, conn.AccountID, time.Now().Add(-listReuse))
	return children.has(account), err
}

// isListed reports whether lists that were asked for after since have an account as a
// child of top, or where the last walk found it. That takes one list for each level.
func (d *Directory) isListed(
	ctx context.Context, conn *connection.Conn, top, account string, since time.Time,
) (bool, error) {
	children, err := d.childrenOf(ctx, conn, top, since)
	if err != nil || children.has(account) {
		return err == nil, err
	}
	for _, parent := range d.lastWalk(conn, top).ancestors(account) {
		if !children.has(parent) {
			return false, nil
		}
		if children, err = d.listOf(ctx, conn, parent, since); err != nil {
			return false, unknownBelow(parent, err)
		}
	}
	return children.has(account), nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
