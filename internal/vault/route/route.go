// Package route is what all routes share: fields, codecs, paging and the way
// from an error to a response. It refuses an unknown field, and lets no field
// replace a part of the path.
package route

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Request is what a handler works with.
type Request struct {
	*logical.Request
	problem.Warnings
	// Name and Account are parts of the path, on routes that have them. They are
	// taken from the path alone, as that is what Vault's policies saw.
	Name, Account string
}

// Requester returns who asks.
func (r *Request) Requester() store.Requester {
	return store.Requester{DisplayName: r.DisplayName, EntityID: r.EntityID, RequestID: r.ID}
}

// Handler answers one operation.
type Handler func(context.Context, *Request) (*logical.Response, error)

// Callback is the handler as the SDK calls it.
func (h Handler) Callback(
	ctx context.Context, req *logical.Request, data *framework.FieldData,
) (*logical.Response, error) {
	if whole, ok := ctx.Value(bodyKey{}).(*logical.Request); ok {
		req = whole
	}
	ctx, cancel := context.WithTimeout(ctx, server.LongestRequest)
	defer cancel()
	r := &Request{Request: req, Name: nameInPath(data)}
	r.Account, _ = data.Raw["account_id"].(string) // Shield has left only what the path captures.
	resp, err := h(ctx, r)
	if err != nil && req.Operation == logical.RenewOperation && !errors.Is(err, logical.ErrReadOnly) {
		// The server would print a response, or an error with a status, as a Go struct.
		return nil, errors.New(err.Error())
	}
	if err != nil {
		return failed(err)
	}
	if resp == nil && len(r.Warnings) > 0 {
		resp = &logical.Response{}
	}
	for _, warning := range r.Warnings {
		resp.AddWarning(warning)
	}
	return resp, nil
}

func nameInPath(data *framework.FieldData) string {
	for _, capture := range []string{"name", "id"} {
		if data.Schema[capture] != nil {
			name, _ := data.Raw[capture].(string)
			return name
		}
	}
	return ""
}

type bodyKey struct{}

// Shield returns a request without its fields, which Callback gets through ctx.
// The SDK would check them first, with errors that quote passwords and do not
// say what to write.
func Shield(ctx context.Context, req *logical.Request) (context.Context, *logical.Request) {
	if len(req.Data) == 0 || req.Operation == logical.HelpOperation {
		return ctx, req
	}
	bare := *req
	bare.Data = nil
	return context.WithValue(ctx, bodyKey{}, req), &bare
}

// failed turns an error into what the SDK carries across the plugin boundary
// with its status intact.
func failed(err error) (*logical.Response, error) {
	switch status := problem.StatusOf(err); {
	case status == http.StatusBadRequest:
		return logical.ErrorResponse("%s", err), nil
	case status == http.StatusInternalServerError && strings.Contains(err.Error(), logical.ErrReadOnly.Error()):
		// Storage errors arrive as text. This one makes Vault forward the request.
		return nil, logical.ErrReadOnly
	default:
		return nil, logical.CodedError(status, err.Error())
	}
}
