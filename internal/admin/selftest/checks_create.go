package selftest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// These checks are about a new token: whether Keepit makes it, and makes it as it was asked to.

const noListing = "no listing shows the token"

func (t *trial) createGenerated(ctx context.Context) string {
	t.create(ctx, mint.Order{})
	return "Keepit made a token that signs in"
}

func (t *trial) createAssigned(ctx context.Context) string {
	id := marker.NewTokenID()
	name, err := grant.NameToken(new(store.Role), nametemplate.Data{RoleName: "selftest", TokenID: id})
	t.Called(err, "")
	t.create(ctx, mint.Order{ID: id, Assigned: keepitapi.Credentials{Username: name, Password: t.NewPassword(ctx)}})
	return "Keepit took a name and a password from Vault"
}

// create keeps the first token that works as the sample.
func (t *trial) create(ctx context.Context, order mint.Order) {
	order.ACL = t.ACL
	token := t.Mint(ctx, t.Conn.Client, order, refused)
	if t.sample == nil {
		t.measureLag(ctx, token)
	}
	t.Require(t.SignsIn(ctx, token, token.IssuedAt), "the new token does not sign in")
	if token.Known && t.sample == nil {
		t.sample = token
	}
}

// measureLag goes by listings, which unlike sign-ins cannot lock a token out.
func (t *trial) measureLag(ctx context.Context, token *probe.Token) {
	awaitListed := func(wait time.Duration) error {
		_, err := t.Conn.AwaitListed(ctx, t.Account, token.Username, wait, connection.SideQuestion)
		return err
	}
	if errors.Is(awaitListed(0), connection.ErrNotListed) && awaitListed(connection.LongestLag) == nil {
		t.Lag = time.Since(token.IssuedAt)
	}
}

func (t *trial) knownAtOnce(context.Context) string {
	t.Require(t.Lag == 0, fmt.Sprintf("Keepit took up to %s to know a new token", t.Lag.Round(100*time.Millisecond)))
	return "a new token worked at the first try"
}

// listedTo returns the listing that a client gets, and the sample's entry in it. Either may be nil.
func (t *trial) listedTo(
	ctx context.Context, client keepitapi.Client, ifRefused string,
) (*keepitapi.Listing, *keepitapi.ListedToken) {
	list, err := client.ListTokens(ctx, t.Account)
	if !t.Called(err, ifRefused) {
		return nil, nil
	}
	t.Secrets = slices.AppendSeq(t.Secrets, maps.Keys(list.Tokens))
	return list, list.Tokens[t.sample.Username]
}

func (t *trial) listing(ctx context.Context) string {
	t.list, t.listed = t.listedTo(ctx, t.Conn.Client, refused)
	t.Require(t.listed != nil, "the listing does not have a token that was just made")
	return "the listing has a token that was just made"
}

func (t *trial) markerKept(context.Context) string {
	t.Assume(t.listed != nil, noListing)
	kept := t.listed != nil && marker.In(t.listed.DescrStart).TokenID == t.sample.ID
	t.Require(kept, "the listing does not have the start of the token's description")
	return "the listing has the start of the token's description"
}

func (t *trial) aclApplied(context.Context) string {
	if t.listed == nil {
		t.Assume(false, noListing)
		return ""
	}
	rights := &evidence.Rights{OfRoles: t.roles.Rights, Root: t.list.Tokens[t.Conn.Username]}
	found := evidence.CompareRights(t.list, t.listed, t.ACL, rights)
	t.Require(found.Wider == "", found.Wider)
	doubt := cmp.Or(found.Unknown, found.Unmeasured)
	t.Assume(doubt == "", doubt)
	t.Assume(t.ACL != t.Conn.Root.Role(), "the acl that was tried is the root's own; run selftest with a lower one")
	if t.listed.EACL.Value() == "" {
		return "the listing shows the token as " + t.ACL + " and not primary, and has no eacl"
	}
	return "the listing shows the token as " + t.ACL + " and not primary, and its eacl is no wider"
}

func (t *trial) lowestListsTokens(ctx context.Context) string {
	who := "a token with acl " + t.ACL
	_, itself := t.listedTo(ctx, t.As(t.sample), who+" may not list tokens")
	t.Require(itself != nil, who+" gets a listing without itself")
	return who + " finds itself in the listing"
}

func (t *trial) longDescription(ctx context.Context) string {
	longest := grant.Cut(t.Purpose + strings.Repeat(".", plain.MaxDescr))
	t.Mint(ctx, t.Conn.Client, mint.Order{Grant: grant.Grant{ACL: t.ACL}, Descr: longest}, refused)
	return fmt.Sprintf("Keepit takes the marker and a description of %d bytes", plain.MaxDescr)
}
