package keepit

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// request is what a handler works with.
type request struct {
	*logical.Request
	problem.Warnings
	// name is the last part of the path, on routes that have one. It is taken
	// from the path alone, as that is what Vault's policies saw.
	name string
}

func (r *request) requester() store.Requester {
	return store.Requester{DisplayName: r.DisplayName, EntityID: r.EntityID, RequestID: r.ID}
}

type handler func(context.Context, *request) (*logical.Response, error)

func (h handler) callback(ctx context.Context, req *logical.Request, data *framework.FieldData) (*logical.Response, error) {
	r := &request{Request: req, name: nameInPath(data)}
	resp, err := h(ctx, r)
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

// node says where an operation has to run; any other node forwards it.
type node int

const (
	anyNode     node = iota
	activeNode       // it uses the ledger
	primaryNode      // it writes storage that clusters share
)

type operations = map[logical.Operation]framework.OperationHandler

// operation describes one verb of a route. A nil reply is 204 No Content.
func operation(where node, h handler, summary string, reply schema) *framework.PathOperation {
	responses := map[int][]framework.Response{http.StatusNoContent: {{Description: "No Content"}}}
	if reply != nil {
		responses = map[int][]framework.Response{http.StatusOK: {{Description: "OK", Fields: reply}}}
	}
	return &framework.PathOperation{
		Callback:                    h.callback,
		Summary:                     summary,
		Responses:                   responses,
		ForwardPerformanceStandby:   where >= activeNode,
		ForwardPerformanceSecondary: where == primaryNode,
	}
}

// display names a route's operations in OpenAPI. Without a verb, each has its own.
func display(verb, noun string) *framework.DisplayAttributes {
	return &framework.DisplayAttributes{OperationPrefix: "keepit", OperationVerb: verb, OperationSuffix: noun}
}

// exists makes an existence check of a look-up.
func exists[T any](find func(ctx context.Context, name string) (*T, error)) framework.ExistenceFunc {
	return func(ctx context.Context, _ *logical.Request, data *framework.FieldData) (bool, error) {
		found, err := find(ctx, nameInPath(data))
		// Vault hides an existence check's error from the caller. The write
		// makes the same look-up, fails the same way, and says why.
		if unreadable := errors.Is(err, store.ErrUnreadable); unreadable || problem.StatusOf(err) == http.StatusBadRequest {
			return unreadable, nil
		}
		return found != nil, err
	}
}

// HandleExistenceCheck leaves the body out. The SDK would check it here, where
// Vault turns a mistake in it into an internal error.
func (b *backend) HandleExistenceCheck(ctx context.Context, req *logical.Request) (checked, found bool, err error) {
	bare := *req
	bare.Data = nil
	return b.Backend.HandleExistenceCheck(ctx, &bare)
}

// HandleRequest refuses a password that is a list or an object before the SDK
// does, as the SDK's error would quote it.
func (b *backend) HandleRequest(ctx context.Context, req *logical.Request) (*logical.Response, error) {
	if password := req.Data["password"]; password != nil && req.Path == "config" {
		if _, err := asText(password); err != nil {
			return failed(problem.Invalidf("password: %w", err))
		}
	}
	return b.Backend.HandleRequest(ctx, req)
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
