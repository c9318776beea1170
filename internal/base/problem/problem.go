// Package problem holds errors and warnings for the caller. An error carries
// its HTTP status: 400 for a mistake, 429 for a limit, 502 for Keepit.
package problem

import (
	"context"
	"errors"
	"fmt"
	"net/http"
)

// statusError is an error together with the HTTP status that the caller gets.
type statusError struct {
	status int
	error
}

func (e *statusError) Unwrap() error { return e.error }

// Invalidf is the caller's mistake.
func Invalidf(format string, args ...any) error {
	return &statusError{status: http.StatusBadRequest, error: fmt.Errorf(format, args...)}
}

// NotFoundf is something that the caller named and that does not exist.
func NotFoundf(format string, args ...any) error {
	return &statusError{status: http.StatusNotFound, error: fmt.Errorf(format, args...)}
}

// Limitedf is a request that may succeed later.
func Limitedf(format string, args ...any) error {
	return &statusError{status: http.StatusTooManyRequests, error: fmt.Errorf(format, args...)}
}

// Upstreamf is Keepit's failure. It is never 403, which clients would read as
// a fault of their Vault token.
func Upstreamf(format string, args ...any) error {
	return &statusError{status: http.StatusBadGateway, error: fmt.Errorf(format, args...)}
}

// Unavailablef is a mount that cannot serve until its server or its operator has acted.
func Unavailablef(format string, args ...any) error {
	return &statusError{status: http.StatusServiceUnavailable, error: fmt.Errorf(format, args...)}
}

// StatusOf returns the HTTP status that the caller gets for an error.
func StatusOf(err error) int {
	if known, ok := errors.AsType[*statusError](err); ok {
		return known.status
	}
	if own, ok := errors.AsType[withStatus](err); ok {
		return own.CallerStatus()
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// withStatus is another package's error that knows what its caller should get.
type withStatus interface {
	error
	CallerStatus() int
}

// Warnings are told to the caller of a request that succeeds.
type Warnings []string

// Warnf adds a warning.
func (w *Warnings) Warnf(format string, args ...any) { *w = append(*w, fmt.Sprintf(format, args...)) }
