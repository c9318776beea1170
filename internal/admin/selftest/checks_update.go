package selftest

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// These checks are about a change of password, which static roles and the root's rotation need.

func (t *trial) passwordChange(ctx context.Context) string {
	return t.changePassword(ctx, t.Conn.Client, t.sample)
}

func (t *trial) selfUpdate(ctx context.Context) string {
	token := t.MintWorking(ctx, t.Conn.Client, t.LikeRoot(), "")
	return t.changePassword(ctx, t.As(token), token)
}

func (t *trial) changePassword(ctx context.Context, signer keepitapi.Client, token *probe.Token) string {
	old := token.Password
	t.Update(ctx, signer, token, probe.Change{Password: t.NewPassword(ctx), Life: token.Life}, refused)
	if !t.SignsIn(ctx, token, time.Now()) {
		token.Password = old
		t.Require(false, "Keepit acknowledged a new password and does not accept it")
	}
	t.Require(!t.Accepts(ctx, token, old), "the old password still works")
	return "the new password works and the old one does not"
}

func (t *trial) updateKeepsLifetime(ctx context.Context) string {
	t.Assume(t.listed != nil && t.listed.Lifetime.Value() != "", "no listing shows the token's lifetime")
	endedBy := t.sample.EndedBy
	t.Update(ctx, t.Conn.Client, t.sample, probe.Change{Password: t.sample.Password}, "")
	_, after := t.listedTo(ctx, t.Conn.Client, "")
	t.Assume(after != nil, noListing)
	t.Require(after != nil && after.Lifetime.Value() != "", "an update that sends no lifetime removes it")
	if ctx.Err() == nil {
		// The update took the end off the sample's record, and the listing shows that the end still holds.
		t.sample.EndedBy = endedBy
	}
	return "an update that sends no lifetime keeps it"
}
