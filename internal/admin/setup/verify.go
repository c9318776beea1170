package setup

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
)

// verify tries a config at Keepit with one of candidates, and completes it with what Keepit says.
func (c *Config) verify(ctx context.Context, next *Change, candidates []string, edit store.Edit[Change]) error {
	if !next.Verify {
		next.AccountID = cmp.Or(next.AccountID, next.Root.AccountID)
		return spellACLs(next, edit, func() grant.ACLNames {
			return grant.UncheckedACLs("verify_connection is false", edit.Warnings)
		})
	}

	client, done := c.conns.Try(&next.Config)
	defer done()
	guard := c.conns.Guard(next.Host, next.Username)
	answer, err := guard.Find(ctx, client, time.Now(), candidates...)
	switch {
	case next.givesRetired && (keepitapi.IsRejection(err) || keepitapi.IsHeldBack(err)):
		return problem.Invalidf("%w; that is the password that Vault holds, and not the one given, "+
			"which it has rotated away; if Keepit has that one again, add force=true", err)
	case keepitapi.IsRejection(err):
		return problem.Invalidf("%w; check username and password, and that host is their region", err)
	case keepitapi.IsHeldBack(err):
		return fmt.Errorf("%w; this password has had its try, so write config again after that time", err)
	case err != nil:
		return fmt.Errorf("%w; to store the config unchecked, add verify_connection=false", err)
	}
	client = guard.Client(client, answer.Password)
	next.AccountID = cmp.Or(next.AccountID, answer.Account)
	if err := c.learnRoot(ctx, &next.Config, client, answer.Account, edit.Warnings); err != nil {
		return err
	}
	return spellACLs(next, edit, func() grant.ACLNames {
		return connection.LookUpACLs(ctx, client, next.AccountID, edit.Warnings).WithCustomers()
	})
}

// spellACLs gives the lists of acls that a write names Keepit's spelling.
func spellACLs(next *Change, edit store.Edit[Change], lookUp func() grant.ACLNames) error {
	var wrong problem.Mistakes
	known := sync.OnceValue(lookUp)
	spell := func(field string, acls *[]string) {
		if edit.Gives(field) && len(*acls) > 0 {
			spelt, err := known().SpellAll(*acls)
			*acls = spelt
			wrong.Check(field, err)
		}
	}
	spell("allowed_acls", &next.AllowedACLs)
	spell("allowed_static_acls", &next.AllowedStaticACLs)
	return wrong.Err()
}

// learnRoot looks the root up in its account's listing.
func (c *Config) learnRoot(
	ctx context.Context, cfg *store.Config, client keepitapi.Client, account string, w *problem.Warnings,
) error {
	cfg.Root.AccountID = account
	list, err := client.ListTokens(ctx, account)
	switch {
	case keepitapi.IsRejection(err):
		return problem.Invalidf("%w; the credentials worked only once, "+
			"so they are probably a single-use token, which cannot be the root credential; "+
			"if they are not, write config again", err)
	case err != nil:
		w.Warnf("the root credential's type and expiry could not be read, "+
			"and without listings no token is read back or found after a lost reply: %s", err)
		return nil
	case list.Tokens[cfg.Username] == nil && list.ShowsSecondary && cfg.HasRetired(cfg.Username, cfg.Password):
		return problem.Invalidf("username: Vault has replaced that token and Keepit no longer lists it, " +
			"so it signs in only for as long as Keepit remembers it")
	case list.Tokens[cfg.Username] == nil:
		w.Warnf("Keepit's listing does not have the root credential, so its expiry is unknown, " +
			"and it may have been deleted a moment ago; run selftest")
	default:
		cfg.Root.Update(list, list.Tokens[cfg.Username])
		c.warnIfShared(ctx, cfg, list, w)
	}
	if cfg.AccountID == account {
		return nil
	}
	_, err = client.ListTokens(ctx, cfg.AccountID)
	if keepitapi.IsRefusal(err) {
		return problem.Invalidf("account_id: the credentials are for account %s and cannot reach %s: %w",
			account, cfg.AccountID, err)
	}
	if err != nil {
		w.Warnf("account_id: it could not be checked that the credentials reach that account: %s", err)
	}
	return nil
}

// warnIfShared looks for signs of another mount, which may have been given the same root.
func (c *Config) warnIfShared(ctx context.Context, cfg *store.Config, list *keepitapi.Listing, w *problem.Warnings) {
	const harm = "if two mounts have one root credential, the first to rotate it locks the other out, " +
		"so give each its own"
	own, err := c.issuerID.Get(ctx)
	if err != nil || !cfg.LastRotation.IsZero() { // Nobody else was given a password that Vault made.
		return
	}
	if maker := marker.In(list.Tokens[cfg.Username].DescrStart).Issuer; maker != "" && maker != own {
		w.Warnf("the root credential was made by another mount (issuer_id %s), which may delete it; %s",
			maker, harm)
		return
	}
	for _, token := range list.Tokens {
		if other := marker.In(token.DescrStart).Issuer; other != "" && other != own {
			w.Warnf("another mount (issuer_id %s) has tokens in this account; %s", other, harm)
			return
		}
	}
}
