package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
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

// successorLag is how long listings are given to show a successor. Its sign-in is given about as long.
const successorLag = 3 * connection.LongestLag

// secondTryPause is the time between two attempts to create a successor that Keepit refuses.
const secondTryPause = 2 * time.Second

// cannotReplace is why replacing the root may be unsafe. Any other failure proves nothing, and fails the rotation.
type cannotReplace string

func (e cannotReplace) Error() string { return string(e) }

func isRuledOut(err error) bool { return errors.As(err, new(cannotReplace)) }

// replace mints a root like the present one, stores it, and deletes the
// old one. This also renews the root's life.
func (o *Root) replace(ctx context.Context, root *listedRoot) (none Outcome, _ error) {
	successor, err := o.mintSuccessor(ctx, root)
	if err != nil {
		return none, err
	}
	// Both roots get a record that asks for their deletion, and a deletion spares whichever
	// root is in the config. So the other one is deleted wherever this function is cut short.
	deleteUnlessRoot := o.minter.DeleteUnusedToken
	defer func() { deleteUnlessRoot(successor) }()
	list, err := o.verifySuccessor(ctx, root, successor)
	if err != nil {
		return none, err
	}
	if err := o.view.CheckUntainted(); err != nil {
		return none, err
	}
	successor.State = store.Revoking
	successor.KeepUntil = time.Now().Add(commitWindow)
	if err := o.ledger.Save(ctx, &successor.Record); err != nil {
		return none, err
	}
	old := &mint.Minted{Record: root.recordForDeletion(successor.KeepUntil)}
	if err := o.ledger.Hold(ctx, &old.Record, 0); err != nil {
		return none, err
	}
	defer func() { deleteUnlessRoot(old) }()
	if err := o.ledger.Save(ctx, &old.Record); err != nil {
		return none, err
	}

	cfg := withSuccessor(root.conn.Config, successor, list)
	next, err := o.conns.Put(ctx, cfg)
	if err != nil {
		// A write that failed may still commit. If a second succeeds, that no longer matters.
		next, err = o.conns.Put(ctx, cfg)
	}
	if err != nil {
		// It is not known which root storage will hold, so the sweep decides after commitWindow.
		deleteUnlessRoot = func(either *mint.Minted) { o.ledger.EndHold(either.ID) }
		return none, err
	}
	// Calls that were signed by the old root get a moment to finish.
	o.conns.PauseRoot(ctx, root.conn).Resume()
	return Outcome{Method: methodReplace, Conn: next}, nil
}

// mintSuccessor makes a token like the root, if a trial shows that it can take the root's place.
func (o *Root) mintSuccessor(ctx context.Context, root *listedRoot) (*mint.Minted, error) {
	conn := root.conn
	life, err := rootLife(root.entry)
	if err != nil {
		return nil, err
	}
	// Keepit gives a token that is made without an acl all the rights of the user that owns it.
	if !root.list.ShowsACL {
		return nil, cannotReplace("Keepit's listing does not show its acl, so a new token might get more rights")
	}
	safe, err := o.probes.CanReplaceRoot(ctx, conn, life.Span > 0)
	if err != nil {
		return nil, err
	}
	if safe.Verdict != probe.Yes {
		return nil, cannotReplace(safe.Detail)
	}
	successor, err := o.mintRoot(ctx, conn, life)
	// The trial has made such a token, so one refusal is too little to rule the replacement out.
	if keepitapi.IsRefusal(err) {
		if !pace.Pause(ctx, secondTryPause) {
			return nil, err
		}
		successor, err = o.mintRoot(ctx, conn, life)
	}
	if keepitapi.IsRefusal(err) {
		return nil, cannotReplace("it cannot create its successor: " + err.Error())
	}
	return successor, err
}

func (o *Root) mintRoot(ctx context.Context, conn *connection.Conn, life grant.Life) (*mint.Minted, error) {
	return o.minter.Mint(ctx, conn, conn.Client, mint.Order{
		Grant:   grant.Grant{ACL: conn.Root.Role(), Life: life},
		ID:      marker.NewTokenID(),
		Role:    store.EngineRole,
		Account: conn.Root.AccountID,
		Descr:   "root of a Vault secrets engine",
	})
}

// rootLife returns the life that the root was given, for its successor.
func rootLife(root *keepitapi.ListedToken) (grant.Life, error) {
	ends, whole := root.Ends()
	if !whole || (len(ends) > 0 && root.Created.IsZero()) {
		return grant.Life{}, cannotReplace("Keepit's listing does not show how long it was meant to live")
	}
	if len(ends) == 0 {
		return grant.Life{}, nil
	}
	span := slices.MinFunc(ends, time.Time.Compare).Sub(root.Created)
	return grant.Life{Span: max(span, grant.MinLife)}, nil
}

// verifySuccessor checks that the new root signs in and is what was asked for, and returns
// the listing that has it. The listing, and not the sign-in, shows that it exists.
func (o *Root) verifySuccessor(ctx context.Context, old *listedRoot, next *mint.Minted) (*keepitapi.Listing, error) {
	conn := old.conn
	ctx = pace.AtLeast(ctx, pace.Finishing)
	// The two run side by side, as a request has no time for both in turn when Keepit is slow.
	var list *evidence.TimedListing
	var listErr error
	var listing sync.WaitGroup
	listing.Go(func() {
		list, listErr = conn.AwaitListed(ctx, conn.Root.AccountID, next.Username, successorLag, conn.Timeout())
	})
	answer, err := o.conns.Guard(conn.Host, next.Username).Await(ctx, conn.Client, next.Password)
	listing.Wait()
	switch {
	case err != nil:
		return nil, fmt.Errorf("the new root credential could not sign in: %w", err)
	case answer.Account != conn.Root.AccountID:
		return nil, cannotReplace("a new token belongs to another account")
	case listErr != nil:
		return nil, listErr
	}
	listed := list.Tokens[next.Username]
	finding := evidence.Compare(list.Listing, listed, &next.Record, nil)
	if change := cmp.Or(finding.Change(), addedRights(old.entry, listed)); change != "" {
		next.EndedBy = list.LastEnd(listed)
		return nil, cannotReplace("a new root credential is not like the old one: " + change)
	}
	return list.Listing, nil
}

// addedRights says which rights in effect a successor has beyond the root's, as far as listings show them.
func addedRights(root, successor *keepitapi.ListedToken) string {
	had := keepitapi.ParseRights(root.EACL.Value())
	added := keepitapi.ParseRights(successor.EACL.Value()).Beyond(had)
	if len(had) == 0 || len(added) == 0 {
		return ""
	}
	return fmt.Sprintf("it has %d more rights in effect, such as %s", len(added), problem.Quoted(added[0]))
}

// recordForDeletion returns the record by which the root is deleted once it is no longer in the config.
func (r *listedRoot) recordForDeletion(keepUntil time.Time) store.Record {
	return store.Record{
		ID:        marker.NewTokenID(),
		Role:      store.EngineRole,
		State:     store.Revoking,
		Host:      r.conn.Host,
		AccountID: r.conn.Root.AccountID,
		Username:  r.conn.Username,
		ACL:       r.conn.Root.Role(),
		IssuedAt:  time.Now(),
		ExpiresAt: r.list.FirstEnd(r.entry),
		EndedBy:   r.list.LastEnd(r.entry),
		KeepUntil: keepUntil,
	}
}

// withSuccessor returns the config with a new root, which list has.
func withSuccessor(cfg store.Config, successor *mint.Minted, list *keepitapi.Listing) store.Config {
	cfg.Retire(time.Now())
	cfg.Username = successor.Username
	cfg.ManagedPassword = store.ManagedPassword{Password: successor.Password, LastRotation: time.Now()}
	cfg.Root.Unrenewable = false
	cfg.Root.Update(list, list.Tokens[successor.Username])
	if cfg.Root.ExpiresAt.IsZero() {
		cfg.Root.ExpiresAt = successor.ExpiresAt
	}
	return cfg
}
