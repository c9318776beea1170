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

const (
	noListing   = "no listing shows the token"
	rootsOwnACL = "the acl that was tried is the root's own; run selftest with a lower one"
)

func (t *trial) createGenerated(ctx context.Context) string {
	t.create(ctx, mint.Order{})
	return "Keepit made a token that signs in"
}

func (t *trial) createAssigned(ctx context.Context) string {
	id := marker.NewTokenID()
	t.create(ctx, mint.Order{ID: id, Assigned: t.NewCredentials(ctx, id)})
	return "Keepit took a name and a password from Vault"
}

// create keeps the first token that works as the sample.
func (t *trial) create(ctx context.Context, order mint.Order) {
	order.ACL = t.ACL
	token := t.Mint(ctx, t.Conn.Client, order, refused)
	if t.sample == nil && ctx.Err() == nil {
		t.measureLag(ctx, token)
	}
	t.Require(t.SignsIn(ctx, token, token.IssuedAt), "the new token does not sign in")
	if token.Known && t.sample == nil {
		t.sample = token
		// If only assigned credentials have worked, the later checks use those too.
		t.AssignsNames = order.Assigned.Username != ""
	}
}

// measureLag goes by listings, which unlike sign-ins cannot lock a token out.
func (t *trial) measureLag(ctx context.Context, token *probe.Token) {
	awaitListed := func(wait time.Duration) error {
		_, err := t.Conn.AwaitListed(ctx, t.Account, token.Username, wait, connection.SideQuestion)
		return err
	}
	err := awaitListed(0)
	if errors.Is(err, connection.ErrNotListed) {
		if err = awaitListed(connection.LongestLag); err == nil {
			t.Lag = time.Since(token.IssuedAt)
		}
	}
	t.ListsTokens = err == nil
}

func (t *trial) knownAtOnce(context.Context) string {
	t.Require(t.Lag == 0, fmt.Sprintf("Keepit took up to %s to know a new token", t.Lag.Round(100*time.Millisecond)))
	return "a new token worked at the first try"
}

// listedTo returns the listing that a client gets. A failure ends the check.
func (t *trial) listedTo(ctx context.Context, client keepitapi.Client, ifRefused string) (*keepitapi.Listing, error) {
	list, err := client.ListTokens(ctx, t.Account)
	if !t.Called(err, ifRefused) {
		return nil, err
	}
	t.Secrets = slices.AppendSeq(t.Secrets, maps.Keys(list.Tokens))
	return list, nil
}

// sampleIn returns the sample's entry in a listing. Either may be nil.
func (t *trial) sampleIn(list *keepitapi.Listing) *keepitapi.ListedToken {
	if list == nil {
		return nil
	}
	return list.Tokens[t.sample.Username]
}

// needsListing ends a check that cannot do without the sample's entry, and reports whether there is one.
func (t *trial) needsListing() bool {
	t.needs(t.listErr, noListing)
	t.Assume(t.listed != nil, noListing)
	return t.listed != nil
}

// listingHasRoot stands in for the check of the listing where no token may be made.
func (t *trial) listingHasRoot(ctx context.Context) string {
	list, err := t.listedTo(ctx, t.Conn.Client, refused)
	if err != nil {
		return ""
	}
	if t.Account == t.rootAccount {
		t.Require(list.Tokens[t.Conn.Username] != nil, "the listing does not have the root credential")
	}
	return "Keepit lists " + plain.Count(len(list.Tokens), "token")
}

func (t *trial) listing(ctx context.Context) string {
	t.list, t.listErr = t.listedTo(ctx, t.Conn.Client, refused)
	t.listed = t.sampleIn(t.list)
	t.Require(t.listed != nil, "the listing does not have a token that was just made")
	if t.listed == nil {
		return ""
	}
	// The read-back makes the same comparison, and refuses a token whose listed life is over or too long.
	life := evidence.Compare(t.list, t.listed, &t.sample.Record, nil)
	hasEnded := !t.list.Shows(t.sample.Username) || life.ShortBy >= time.Until(t.sample.ExpiresAt)
	t.lifeIsMislisted = hasEnded || (life.Wider != "" && t.Conn.ReadBack != store.Warn)
	t.Require(!hasEnded, "the listing shows a token that was just made as already ended")
	return "the listing has a token that was just made"
}

func (t *trial) markerKept(context.Context) string {
	kept := t.needsListing() && marker.In(t.listed.DescrStart).TokenID == t.sample.ID
	t.Require(kept, "the listing does not have the start of the token's description")
	return "the listing has the start of the token's description"
}

func (t *trial) aclApplied(context.Context) string {
	if !t.needsListing() {
		return ""
	}
	rights := &evidence.Rights{OfRoles: t.roles.Rights, Root: t.list.Tokens[t.Conn.Username]}
	found := evidence.CompareRights(t.list, t.listed, t.ACL, rights)
	t.Require(found.Wider == "", found.Wider)
	doubt := cmp.Or(found.Unknown, found.Unmeasured)
	if doubt != "" {
		t.needs(t.rolesErr, doubt)
		t.Assume(false, doubt)
	}
	t.Assume(t.ACL != t.Conn.Root.Role(), rootsOwnACL)
	if t.listed.EACL.Value() == "" {
		return "the listing shows the token as " + t.ACL + " and not primary, and has no eacl"
	}
	return "the listing shows the token as " + t.ACL + " and not primary, and its eacl is no wider"
}

// accountApplied guards a provider, whose token for one customer must not sign in to the provider's account.
func (t *trial) accountApplied(ctx context.Context) string {
	t.Assume(t.Accepts(ctx, t.sample, t.sample.Password), "the token no longer signs in")
	t.Secrets = append(t.Secrets, t.sample.SignsInTo)
	if t.sample.SignsInTo == t.rootAccount {
		t.Require(t.Account == t.rootAccount, "a token that was made in the subaccount signs in to the root's account")
	}
	t.Require(t.sample.SignsInTo == t.Account, "a token signs in to another account than the one it was made in")
	return "a token signs in to the account that it was made in"
}

func (t *trial) lowestListsTokens(ctx context.Context) string {
	who := "a token with acl " + t.ACL
	list, _ := t.listedTo(ctx, t.As(t.sample), who+" may not list tokens")
	t.Require(t.sampleIn(list) != nil, who+" gets a listing without itself")
	return who + " finds itself in the listing"
}

func (t *trial) longDescription(ctx context.Context) string {
	longest := grant.Cut(t.Purpose + strings.Repeat(".", plain.MaxDescr))
	t.Mint(ctx, t.Conn.Client, mint.Order{Grant: grant.Grant{ACL: t.ACL}, Descr: longest}, refused)
	return fmt.Sprintf("Keepit takes the marker and a description of %d bytes", plain.MaxDescr)
}
