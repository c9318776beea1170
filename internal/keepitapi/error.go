package keepitapi

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/text/redact"
)

// callError is a call to Keepit that failed. It wraps no other error, so
// that only redacted text can be reached through it.
type callError struct {
	op        string
	sent      bool // the request may have reached Keepit
	status    int  // 0 without a reply
	reason    string
	rejected  bool // the credentials were not accepted
	denied    bool // 401 or 403, which may be about the credentials or about the call
	unsure    bool // denied, and Keepit would not say which
	declined  bool // the status is 2xx, and the body says no
	throttled bool // a rate limit, Keepit's or the mount's
	ownLimit  bool // the mount's
	permanent bool // another attempt would end the same way
}

func (e *callError) Error() string {
	text := "could not " + e.op + " at Keepit: "
	if e.status != 0 {
		text += fmt.Sprintf("HTTP %d: ", e.status)
	}
	return text + e.reason
}

// CallerStatus is the HTTP status for whoever asked the engine.
func (e *callError) CallerStatus() int {
	if e.throttled {
		return http.StatusTooManyRequests
	}
	return http.StatusBadGateway
}

// NotMade stands for a call that ended before Keepit answered it, or was asked.
func NotMade(op, reason string) error { return &callError{op: op, reason: reason} }

// HeldBack stands for a sign-in that is not made, as Keepit would reject it.
func HeldBack(reason string) error {
	return &callError{op: "sign in", rejected: true, permanent: true, reason: reason}
}

func asKeepitError(err error) *callError {
	failure, _ := errors.AsType[*callError](err)
	return failure
}

// failureOf is asKeepitError for a question, to which any other error answers no.
func failureOf(err error) *callError { return cmp.Or(asKeepitError(err), &callError{}) }

// Says reports whether Keepit's reason has these words, in any letter case.
func Says(err error, words string) bool {
	return strings.Contains(strings.ToLower(failureOf(err).reason), words)
}

// HasStatus reports whether Keepit answered a failed call with this status.
func HasStatus(err error, status int) bool { return failureOf(err).status == status }

// IsRejection reports whether Keepit accepts the credentials for nothing at all.
func IsRejection(err error) bool { return failureOf(err).rejected }

// IsOwnLimit reports whether the mount's rate_limit kept a call from being made.
func IsOwnLimit(err error) bool { return failureOf(err).ownLimit }

// IsOutage reports whether any other call would probably fail as well.
func IsOutage(err error) bool {
	e := asKeepitError(err)
	return e != nil && (e.rejected || e.unsure || e.throttled || (e.status < 400 && !e.declined) || e.status > http.StatusNotImplemented)
}

// MayHaveActed reports whether Keepit may have done, or may still do, what a failed call asked.
func MayHaveActed(err error) bool {
	e := failureOf(err)
	return e.sent && !e.rejected && (e.status/100 != 4 || e.status == http.StatusRequestTimeout)
}

// MayLandLate reports whether a failed request may still be on its way, as
// nothing but a gateway has answered it.
func MayLandLate(err error) bool {
	e := failureOf(err)
	return MayHaveActed(err) && !e.declined && e.status != http.StatusInternalServerError && e.status != http.StatusServiceUnavailable
}

// IsRefusal reports whether Keepit understood the call and said no.
func IsRefusal(err error) bool {
	e := asKeepitError(err)
	return e != nil && !IsOutage(err) && (e.declined || !MayHaveActed(err))
}

func unanswered(call *call, who Credentials, sent bool, err error) *callError {
	failure := &callError{op: call.op, sent: sent, reason: excerpt(err.Error(), call, who)}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		failure.permanent = true
		failure.reason += "; check host, or give the issuer's certificate as ca_cert"
	} else if errors.Is(err, context.DeadlineExceeded) {
		failure.reason = "no answer in time"
	}
	return failure
}

func refused(call *call, who Credentials, resp *http.Response) *callError {
	status := resp.StatusCode
	failure := &callError{op: call.op, sent: true, status: status, throttled: status == http.StatusTooManyRequests}
	failure.deny(call, status == http.StatusUnauthorized || status == http.StatusForbidden)
	if status/100 == 3 {
		failure.permanent, failure.reason = true, "a redirect, which is never followed; check host"
		return failure
	}

	// What was read before a failure is still the best reason there is.
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
	text, _ := errorText(body)
	if failure.reason = excerpt(text, call, who); failure.reason == "" {
		failure.reason = strings.ToLower(http.StatusText(status))
	}
	return failure
}

// misread is a 2xx reply that is not what the call returns.
func misread(call *call, who Credentials, status int, err error) *callError {
	failure := &callError{op: call.op, sent: true, status: status, permanent: errors.Is(err, errTooLarge), reason: err.Error()}
	if said, ok := errors.AsType[declined](err); ok {
		failure.declined, failure.permanent, failure.reason = true, true, "its body says: "+excerpt(string(said), call, who)
		failure.deny(call, denialWords.MatchString(string(said)))
	}
	return failure
}

// deny takes a denial as a rejection only from the call that needs no rights.
func (e *callError) deny(call *call, denied bool) {
	e.denied, e.rejected = denied, denied && call.signInOnly
}

func excerpt(text string, call *call, who Credentials) string {
	return redact.Excerpt(text, who.Password, basicAuth(who), call.secret)
}

func basicAuth(who Credentials) string {
	return base64.StdEncoding.EncodeToString([]byte(who.Username + ":" + who.Password))
}
