package selftest

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// These checks are about a change of password, which static roles and the root's rotation need.

func (t *trial) passwordChange(ctx context.Context) string {
	token := t.MintWorking(ctx, t.Conn.Client, grant.Grant{ACL: t.ACL}, "")
	return t.changePassword(ctx, t.Conn.Client, token)
}

func (t *trial) selfUpdate(ctx context.Context) string {
	token := t.MintWorking(ctx, t.Conn.Client, t.LikeRoot(), "")
	return t.changePassword(ctx, t.As(token), token)
}

func (t *trial) changePassword(ctx context.Context, signer keepitapi.Client, token *probe.Token) string {
	old := token.Password
	changedAt := t.setNewPassword(ctx, signer, token)
	if !t.Accepts(ctx, token, old) {
		return "the new password works and the old one does not"
	}

	// Keepit may only remember that the old password has signed in. One that never has is a fair test.
	t.Update(ctx, t.Conn.Client, token, probe.Change{Password: t.NewPassword(ctx), Life: token.Life}, "")
	neverUsed := token.Password
	pace.Pause(ctx, t.Lag)
	t.setNewPassword(ctx, t.Conn.Client, token)
	t.Require(!t.Accepts(ctx, token, neverUsed), "the old password still works")
	if ctx.Err() == nil {
		t.NoteLateSignIn(probe.OldPassword, token, old, changedAt)
	}
	return "the new password works, and an old one that had never signed in does not"
}

// setNewPassword requires that a new password comes into effect, and returns when Keepit took it.
func (t *trial) setNewPassword(ctx context.Context, signer keepitapi.Client, token *probe.Token) time.Time {
	t.Update(ctx, signer, token, probe.Change{Password: t.NewPassword(ctx), Life: token.Life}, refused)
	changedAt := time.Now()
	t.Require(t.SignsIn(ctx, token, changedAt), "Keepit acknowledged a new password and does not accept it")
	return changedAt
}

func (t *trial) updateKeepsLifetime(ctx context.Context) string {
	t.Assume(t.needsListing() && t.listed.Lifetime.Value() != "", "no listing shows the token's lifetime")
	endedBy := t.sample.EndedBy
	t.Update(ctx, t.Conn.Client, t.sample, probe.Change{Password: t.sample.Password}, "")
	list, _ := t.listedTo(ctx, t.Conn.Client, "")
	after := t.sampleIn(list)
	t.Assume(after != nil, noListing)
	t.Require(after != nil && after.Lifetime.Value() != "", "an update that sends no lifetime removes it")
	if ctx.Err() == nil {
		// The update took the end off the sample's record, and the listing shows that the end still holds.
		t.sample.EndedBy = endedBy
	}
	return "an update that sends no lifetime keeps it"
}
