package keepit

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/hashicorp/vault/sdk/logical"
)

var errNotConfigured = invalidf("the mount is not configured; write host, username and password to its config path")

// statusError is an error together with the HTTP status that the caller gets.
type statusError struct {
	status int
	error
}

func (e *statusError) Unwrap() error { return e.error }

// invalidf is the caller's mistake.
func invalidf(format string, args ...any) error {
	return &statusError{http.StatusBadRequest, fmt.Errorf(format, args...)}
}

func notFoundf(format string, args ...any) error {
	return &statusError{http.StatusNotFound, fmt.Errorf(format, args...)}
}

// limitedf is a request that may succeed later.
func limitedf(format string, args ...any) error {
	return &statusError{http.StatusTooManyRequests, fmt.Errorf(format, args...)}
}

// upstreamf is Keepit's failure. It is never 403, which clients would read as
// a fault of their Vault token.
func upstreamf(format string, args ...any) error {
	return &statusError{http.StatusBadGateway, fmt.Errorf(format, args...)}
}

func statusOf(err error) int {
	if known, ok := errors.AsType[*statusError](err); ok {
		return known.status
	}
	switch failure := asKeepitError(err); {
	case failure == nil:
		return http.StatusInternalServerError
	case failure.throttled:
		return http.StatusTooManyRequests
	default:
		return http.StatusBadGateway
	}
}

// failed turns an error into what the SDK carries across the plugin boundary
// with its status intact.
func failed(err error) (*logical.Response, error) {
	switch status := statusOf(err); {
	case status == http.StatusBadRequest:
		return logical.ErrorResponse("%s", err), nil
	case status == http.StatusInternalServerError && strings.Contains(err.Error(), logical.ErrReadOnly.Error()):
		// Storage errors arrive as text. This one makes Vault forward the request.
		return nil, logical.ErrReadOnly
	default:
		return nil, logical.CodedError(status, err.Error())
	}
}
