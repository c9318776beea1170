package connection

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
)

// SideQuestion bounds a call whose answer a request can do without.
const SideQuestion = 5 * time.Second

// LookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func LookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) grant.ACLNames {
	ctx, cancel := context.WithTimeout(ctx, SideQuestion)
	defer cancel()
	roles, err := client.Once().ListRoles(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ListedACLs(roles)
}

// Rights is what a token's rights in effect are measured against.
type Rights struct {
	// OfRoles is from the account's role list, and may lack any role.
	OfRoles map[string]keepitapi.Rights
	// RootACL and OfRoot are empty if no listing shows them.
	RootACL string
	OfRoot  keepitapi.Rights
	// Partial is set if Keepit failed to say what it may say another time.
	Partial bool
}

// rootEntry is the root in the last listing that had it.
type rootEntry struct{ username, acl, eacl string }

// RightsIn returns the rights of an account's roles and, if those of one of
// acls are not to be had, the root's.
func (c *Conn) RightsIn(ctx context.Context, account string, acls ...string) (r Rights) {
	roles, err := c.sharedRoleList(ctx, account)
	r.OfRoles, r.Partial = grant.ListedACLs(roles).Rights, err != nil && !keepitapi.IsRefusal(err)
	if !slices.ContainsFunc(acls, func(acl string) bool { return r.OfRoles[acl] == nil }) {
		return r
	}
	root := c.listings.root.Load()
	if home := c.Root.AccountID; (root == nil || root.username != c.Username) && home != "" && home != account {
		_, err := c.ListingWithin(ctx, home, SideQuestion)
		root, r.Partial = c.listings.root.Load(), r.Partial || (err != nil && !keepitapi.IsRefusal(err))
	}
	if root != nil {
		r.RootACL, r.OfRoot = root.acl, keepitapi.ParseRights(root.eacl)
	}
	return r
}

// sharedRoleList makes one call for all who ask at once. Its time counts from
// when it is sent, so that rate_limit weakens no check.
func (c *Conn) sharedRoleList(ctx context.Context, account string) ([]keepitapi.Role, error) {
	return Shared(ctx, &c.roleLists, account, func() ([]keepitapi.Role, error) {
		ctx, cancel := context.WithCancel(c.listings.lifetime)
		defer cancel()
		patience := time.AfterFunc(c.Timeout(), cancel)
		defer patience.Stop()
		return c.Client.Once().OnSend(func() { patience.Reset(SideQuestion / 2) }).ListRoles(ctx, account)
	})
}
