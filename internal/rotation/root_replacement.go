package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// commitWindow is how long a write that storage reported as failed is given to commit.
const commitWindow = 90 * time.Second

// cannotReplace is why replacing the root may be unsafe. Any other failure proves nothing, and fails the rotation.
type cannotReplace string

func (e cannotReplace) Error() string { return string(e) }

func isRuledOut(err error) bool { return errors.As(err, new(cannotReplace)) }

// replace mints a root like the present one, stores it, and deletes the
// old one. This also renews the root's life.
func (o *Root) replace(ctx context.Context, conn *connection.Conn, before *keepitapi.Listing, root *keepitapi.ListedToken) (none Outcome, _ error) {
	fresh, err := rootLife(root)
	if err != nil {
		return none, err
	}
	if safe, err := o.probes.CanReplaceRoot(ctx, conn, fresh.Span > 0); safe.Verdict != probe.Yes {
		return none, cmp.Or(err, error(cannotReplace(safe.Detail)))
	}
	successor, err := o.minter.Mint(ctx, conn, conn.Client, mint.Order{
		Grant: grant.Grant{ACL: conn.Root.Role(), Life: fresh}, ID: marker.NewTokenID(), Role: store.EngineRole,
		Account: conn.Root.AccountID, Descr: "root of a Vault secrets engine",
	})
	if keepitapi.IsRefusal(err) {
		return none, cannotReplace("the root cannot create its successor: " + err.Error())
	} else if err != nil {
		return none, err
	}
	// Both records are owed, and the clean-up spares whichever root is in the
	// config. So the other is deleted wherever this function is cut short.
	settle := o.minter.DeleteUnusedToken
	defer func() { settle(successor) }()
	after, err := o.verifySuccessor(ctx, conn, successor)
	if err != nil {
		return none, err
	}
	if err := o.view.CheckUntainted(); err != nil {
		return none, err
	}
	successor.State, successor.KeepUntil = store.Revoking, time.Now().Add(commitWindow)
	if err := o.ledger.Save(ctx, &successor.Record); err != nil {
		return none, err
	}
	old := &mint.Minted{Record: store.Record{
		ID: marker.NewTokenID(), Role: store.EngineRole, State: store.Revoking, Host: conn.Host, AccountID: conn.Root.AccountID,
		Username: conn.Username, ACL: conn.Root.Role(), IssuedAt: time.Now(), ExpiresAt: before.FirstEnd(root), EndedBy: before.LastEnd(root),
		KeepUntil: successor.KeepUntil,
	}}
	if err := o.ledger.Hold(ctx, &old.Record, 0); err != nil {
		return none, err
	}
	defer func() { settle(old) }()
	if err := o.ledger.Save(ctx, &old.Record); err != nil {
		return none, err
	}

	cfg := conn.Config
	cfg.Retire(time.Now())
	cfg.Root.Unrenewable = false
	cfg.Username, cfg.ManagedPassword = successor.Username, store.ManagedPassword{Password: successor.Password, LastRotation: time.Now()}
	cfg.Root.Update(after, after.Tokens[successor.Username])
	if cfg.Root.ExpiresAt.IsZero() {
		cfg.Root.ExpiresAt = successor.ExpiresAt
	}
	next, err := o.conns.Put(ctx, cfg)
	if err != nil {
		// A write that failed may still commit. If a second succeeds, that no longer matters.
		if next, err = o.conns.Put(ctx, cfg); err != nil {
			settle = func(root *mint.Minted) { o.ledger.EndHold(root.ID) }
			return none, err
		}
	}
	// Calls that were signed by the old root get a moment to finish.
	_, resume := o.conns.PauseRoot(ctx, conn)
	resume()
	return o.rotated(ctx, methodReplace, next), nil
}

// rootLife returns the life that the root was given, for its successor.
func rootLife(root *keepitapi.ListedToken) (grant.Life, error) {
	ends, whole := root.Ends()
	if !whole || (len(ends) > 0 && root.Created.IsZero()) {
		return grant.Life{}, cannotReplace("Keepit's listing does not show how long the root was meant to live")
	}
	if len(ends) == 0 {
		return grant.Life{}, nil
	}
	return grant.Life{Span: max(slices.MinFunc(ends, time.Time.Compare).Sub(root.Created), grant.MinLife)}, nil
}

// verifySuccessor checks that the new root signs in and is what was asked for,
// and returns the listing that has it.
func (o *Root) verifySuccessor(ctx context.Context, c *connection.Conn, successor *mint.Minted) (*keepitapi.Listing, error) {
	answer, err := o.conns.Guard(c.Host, successor.Username).Await(ctx, c.Client, time.Now(), successor.Password)
	if err != nil {
		return nil, fmt.Errorf("the new root does not work: %w", err)
	}
	if answer.Account != c.Root.AccountID {
		return nil, cannotReplace("a new token belongs to another account")
	}
	list, err := c.AwaitListed(ctx, answer.Account, successor.Username, connection.LongestLag, c.Timeout())
	if err != nil {
		return nil, err
	}
	listed := list.Tokens[successor.Username]
	if change := evidence.Compare(list.Listing, listed, &successor.Record, nil).Change(); change != "" {
		successor.EndedBy = list.LastEnd(listed)
		return nil, cannotReplace("a new root is not like the old one: " + change)
	}
	return list.Listing, nil
}
