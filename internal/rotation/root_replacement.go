package rotation

import (
	"context"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// cannotReplace is Keepit's definite answer that replacing the root is unsafe.
type cannotReplace string

func (e cannotReplace) Error() string { return string(e) }

// ruledOutBy turns a refusal into cannotReplace. Any other failure proves
// nothing, and fails the rotation.
func ruledOutBy(err error, what string) error {
	if keepitapi.IsRefusal(err) {
		return cannotReplace(what + ": " + err.Error())
	}
	return err
}

// replace mints a root like the present one, stores it, and deletes the
// old one. This also renews the root's life.
func (o *Root) replace(ctx context.Context, conn *connection.Conn, root *keepitapi.ListedToken) (*connection.Conn, error) {
	fresh, err := rootLife(root)
	if err != nil {
		return nil, err
	}
	if err := o.tryReplacement(ctx, conn, fresh.Span > 0); err != nil {
		return nil, err
	}
	successor, err := o.minter.Mint(ctx, conn, conn.Client, tokens.Order{
		Grant: grant.Grant{ACL: conn.Root.ACL, Life: fresh}, ID: marker.NewTokenID(), Role: ledger.EngineRole,
		Account: conn.Root.AccountID, Descr: "root of a Vault secrets engine",
	})
	if err != nil {
		return nil, ruledOutBy(err, "the root cannot create its successor")
	}
	// Both records are owed, and the clean-up spares whichever root is in the
	// config. So the other is deleted wherever this function is cut short.
	defer o.minter.Discard(ctx, successor)
	listed, err := verifySuccessor(conn, ctx, successor)
	if err != nil {
		return nil, err
	}
	successor.State = store.Revoking
	if err := o.ledger.Save(ctx, &successor.Record); err != nil {
		return nil, err
	}
	old := &tokens.Minted{Record: store.Record{
		ID: marker.NewTokenID(), Role: ledger.EngineRole, State: store.Revoking, Host: conn.Host, AccountID: conn.Root.AccountID,
		Username: conn.Username, ACL: conn.Root.ACL, IssuedAt: time.Now(), ExpiresAt: root.FirstEnd(), EndedBy: root.LastEnd(),
	}}
	if err := o.ledger.Hold(ctx, &old.Record, 0); err != nil {
		return nil, err
	}
	defer o.minter.Discard(ctx, old)
	if err := o.ledger.Save(ctx, &old.Record); err != nil {
		return nil, err
	}

	cfg := conn.Config
	cfg.RetirePassword()
	cfg.Username, cfg.ManagedPassword = successor.Username, store.ManagedPassword{Password: successor.Password, LastRotation: time.Now()}
	cfg.Root.Update(listed)
	if cfg.Root.ExpiresAt.IsZero() {
		cfg.Root.ExpiresAt = successor.ExpiresAt
	}
	next, err := o.conns.Put(ctx, cfg)
	// Calls that were signed by the old root get a moment to finish.
	o.conns.PauseRoot(ctx)()
	return next, err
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
	return grant.Life{Span: max(root.FirstEnd().Sub(root.Created), grant.MinLife)}, nil
}

// verifySuccessor checks that the new root signs in, and is what was asked for.
func verifySuccessor(c *connection.Conn, ctx context.Context, successor *tokens.Minted) (*keepitapi.ListedToken, error) {
	account, err := c.Client.As(successor.Credentials()).WhoAmI(ctx)
	if err != nil {
		return nil, fmt.Errorf("the new root does not work: %w", err)
	}
	if account != c.Root.AccountID {
		return nil, cannotReplace("a new token belongs to another account")
	}
	list, err := c.FreshListing(ctx, account)
	if err != nil {
		return nil, err
	}
	listed := list.Tokens[successor.Username]
	if listed == nil {
		return nil, problem.Upstreamf("Keepit's listing does not have the new root")
	}
	if found := tokens.Compare(list, listed, ledger.Summarise(&successor.Record)); found.Verdict > tokens.CannotTell {
		successor.EndedBy = listed.LastEnd()
		return nil, cannotReplace("a new root is not like the old one: " + found.Detail)
	}
	return listed, nil
}

// tryReplacement rehearses a replacement on throwaway tokens. Leases are the
// root's children, and so is its successor: all must survive it.
func (o *Root) tryReplacement(ctx context.Context, conn *connection.Conn, rootExpires bool) error {
	bench := o.minter.NewWorkbench(conn, conn.Root.AccountID, "rehearsal of a root rotation")
	defer bench.Clear(ctx)

	parentLife := grant.Life{Span: tokens.ThrowawayLife}
	if rootExpires {
		parentLife.Span = grant.MinLife
	}
	parent, err := bench.Mint(ctx, conn.Client, grant.Grant{ACL: conn.Root.ACL, Life: parentLife})
	if err != nil {
		return ruledOutBy(err, "the root cannot create tokens")
	}
	child, err := bench.Mint(ctx, conn.Client.As(parent.Credentials()), grant.Grant{ACL: conn.Root.ACL, Life: grant.Life{Span: tokens.ThrowawayLife}})
	if err != nil {
		return ruledOutBy(err, "a token that the root made cannot create tokens")
	}
	if err := conn.Client.As(child.Credentials()).DeleteToken(ctx, parent.AccountID, parent.Username); err != nil && !keepitapi.IsRejection(err) {
		return ruledOutBy(err, "a token cannot delete the one that made it")
	}
	if err := expectSignIn(conn, ctx, child, true, "deleting a token also ends those that it made"); err != nil {
		return err
	}
	if err := expectSignIn(conn, ctx, parent, false, "a deleted token still works"); err != nil {
		return err
	}
	bench.Gone(ctx, parent)
	if !rootExpires {
		return nil
	}
	if err := tokens.AwaitEnd(ctx, parent); err != nil {
		return err
	}
	return expectSignIn(conn, ctx, child, true, "a token ends when the one that made it expires")
}

func expectSignIn(c *connection.Conn, ctx context.Context, token *tokens.Minted, want bool, otherwise cannotReplace) error {
	works, err := c.Client.Accepts(ctx, token.Credentials())
	if err == nil && works != want {
		return otherwise
	}
	return err
}
