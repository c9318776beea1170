package route

import (
	"context"
	"errors"
	"net/http"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// Node says where an operation has to run; any other node forwards it.
type Node int

// The places where an operation may run.
const (
	AnyNode     Node = iota
	ActiveNode       // it uses the ledger
	PrimaryNode      // it writes storage that clusters share
)

// Operations are a route's verbs.
type Operations = map[logical.Operation]framework.OperationHandler

// Operation describes one verb of a route. A nil reply is 204 No Content.
func Operation(where Node, h Handler, summary string, reply Schema) *framework.PathOperation {
	responses := map[int][]framework.Response{http.StatusNoContent: {{Description: "No Content"}}}
	if reply != nil {
		responses = map[int][]framework.Response{http.StatusOK: {{Description: "OK", Fields: reply}}}
	}
	return &framework.PathOperation{
		Callback:                    h.Callback,
		Summary:                     summary,
		Responses:                   responses,
		ForwardPerformanceStandby:   where >= ActiveNode,
		ForwardPerformanceSecondary: where == PrimaryNode,
	}
}

// Raw returns a response whose body the server sends as it is.
func Raw(contentType string, body []byte) *logical.Response {
	return &logical.Response{Data: map[string]any{
		logical.HTTPContentType: contentType,
		logical.HTTPRawBody:     body,
		logical.HTTPStatusCode:  http.StatusOK,
	}}
}

// OrNoContent describes an operation that does not always have a reply.
func OrNoContent(op *framework.PathOperation) *framework.PathOperation {
	op.Responses[http.StatusNoContent] = []framework.Response{{Description: "No Content"}}
	return op
}

// Display names a route's operations in OpenAPI. If verb is empty, the SDK picks one for each operation.
func Display(verb, noun string) *framework.DisplayAttributes {
	return &framework.DisplayAttributes{OperationPrefix: "keepit", OperationVerb: verb, OperationSuffix: noun}
}

// Exists turns a look-up by name into the check by which Vault tells a create from an update.
func Exists[T any](find func(ctx context.Context, name string) (*T, error)) framework.ExistenceFunc {
	return func(ctx context.Context, _ *logical.Request, data *framework.FieldData) (bool, error) {
		found, err := find(ctx, nameInPath(data))
		// Vault hides an existence check's error from the caller. The write
		// makes the same look-up, fails the same way, and says why.
		switch {
		case errors.Is(err, store.ErrUnreadable), errors.Is(err, store.ErrStorageMoved):
			return true, nil
		case problem.StatusOf(err) == http.StatusBadRequest:
			return false, nil
		}
		return found != nil, err
	}
}
