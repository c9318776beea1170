package selftest

import (
	"context"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/mint"
)

// The checks in this file need a token that may manage tokens, so its acl is the
// root's. It lives for minutes at most, and its password never leaves the plugin.

var noFamily = unclear("no token made by an API token could be had")

// family makes a token like the root, and has it make a child.
func (s *trial) family(ctx context.Context, parentLife grant.Life) (parent, child *mint.Minted, o Outcome) {
	parent, err := s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.Conn.Root.Role(), Life: parentLife})
	if err != nil {
		return nil, nil, unclear("%s", err)
	}
	if o = s.firstSignIn(ctx, parent.Credentials(), parent.IssuedAt, "", ""); o.Result != Pass {
		return nil, nil, unclear("a token like the root did not sign in")
	}
	if child, err = s.Mint(ctx, s.Conn.Client.As(parent.Credentials()), grant.Grant{ACL: s.acl, Life: grant.Life{Span: mint.ThrowawayLife}}); err != nil {
		return parent, nil, outcomeOf(err)
	}
	if o = s.firstSignIn(ctx, child.Credentials(), child.IssuedAt, "a token that the root made can create tokens", "the child token does not sign in"); o.Result != Pass {
		return parent, nil, o
	}
	return parent, child, o
}

func (s *trial) childTokens(ctx context.Context) (o Outcome) {
	if s.sample == nil {
		return noSample
	}
	s.parent, s.child, o = s.family(ctx, grant.Life{Span: s.shortLife()})
	return o
}

func (s *trial) noCascade(ctx context.Context) Outcome {
	if s.child == nil {
		return noFamily
	}
	parent, child, _ := s.family(ctx, grant.Life{Span: mint.ThrowawayLife})
	if child == nil {
		return noFamily
	}
	if o := s.deleteAndCheck(ctx, parent); o.Result != Pass {
		return unclear("the parent could not be deleted: %s", o.Detail)
	}
	return s.signIn(ctx, child, true, "a token outlives the deletion of the one that made it", "deleting a token also ended the one that it made")
}

func (s *trial) selfUpdate(ctx context.Context) Outcome {
	if s.sample == nil {
		return noSample
	}
	token, err := s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.Conn.Root.Role(), Life: grant.Life{Span: mint.ThrowawayLife}})
	if err != nil {
		return unclear("%s", err)
	}
	if o := s.firstSignIn(ctx, token.Credentials(), token.IssuedAt, "", ""); o.Result != Pass {
		return unclear("a token like the root did not sign in")
	}
	return s.changePassword(ctx, s.Conn.Client.As(token.Credentials()), token)
}

func (s *trial) outlivesParent(ctx context.Context) Outcome {
	if s.child == nil {
		return noFamily
	}
	if o := s.expiry(ctx, s.parent, "lifetime"); o.Result != Pass {
		return unclear("the parent did not expire: %s", o.Detail)
	}
	return s.signIn(ctx, s.child, true, "a token outlives the expiry of the one that made it", "a token ended when the one that made it expired")
}
