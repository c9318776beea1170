package connection

import (
	"context"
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
	names, err := client.Once().ListACLs(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ACLNames{Names: names, FromKeepit: true}
}
