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
	op            string
	sent          bool // the request may have reached Keepit
	status        int  // 0 without a reply
	reason        string
	rejected      bool // the credentials were not accepted
	denied        bool // 401 or 403, which may be about the credentials or about the call
	signedInAgain bool // denied, and followed by a sign-in
	unsure        bool // denied, and Keepit would not say which
	blocked       bool // 401 or 403 as a web page, which comes from a firewall and not from Keepit's API
	declined      bool // the status is 2xx, and the body says no
	unconfirmed   bool // the status is 2xx, and the body says neither yes nor no
	throttled     bool // Keepit's rate limit
	cutOff        bool // its context ended before the whole reply had come
	permanent     bool // another attempt would end the same way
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

// RejectedSignIns returns how many times Keepit rejected the credentials in the last attempt
// of a call. A call that needs rights is denied first, and a sign-in then shows why.
func RejectedSignIns(err error) int {
	e := failureOf(err)
	switch {
	case !e.rejected:
		return 0
	case e.signedInAgain:
		return 2
	}
	return 1
}

// IsUnsureDenial reports whether Keepit denied a call, and the sign-in that would tell why got no answer.
func IsUnsureDenial(err error) bool { return failureOf(err).unsure }

// IsUnconfirmed reports whether a change got a 2xx that does not say whether it
// was made, as a gateway gives. A listing or a sign-in has to settle that.
func IsUnconfirmed(err error) bool { return failureOf(err).unconfirmed }

// IsOutage reports whether any other call would probably fail as well.
func IsOutage(err error) bool {
	e := asKeepitError(err)
	switch {
	case e == nil, e.unconfirmed:
		return false
	case e.rejected, e.unsure, e.blocked, e.throttled:
		return true
	case e.status < http.StatusBadRequest:
		return !e.declined
	}
	return e.status > http.StatusNotImplemented
}

// MayHaveActed reports whether Keepit may have done, or may still do, what a failed call asked.
func MayHaveActed(err error) bool {
	if wasGivenUpOn(err) {
		return true
	}
	e := failureOf(err)
	return e.sent && !e.rejected && (e.status/100 != 4 || e.status == http.StatusRequestTimeout)
}

// MayLandLate reports whether a failed request may still be on its way, as
// nothing but a gateway has answered it. A 502, 503 or 504 is not Keepit's own answer.
func MayLandLate(err error) bool {
	e := failureOf(err)
	return MayHaveActed(err) && !e.declined && e.status != http.StatusInternalServerError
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
	}
	if errors.Is(err, context.DeadlineExceeded) {
		failure.reason = noAnswer
	}
	return failure
}

func refused(call *call, who Credentials, resp *http.Response) *callError {
	status := resp.StatusCode
	failure := &callError{op: call.op, sent: true, status: status, throttled: status == http.StatusTooManyRequests}
	if status/100 == 3 {
		failure.permanent = true
		failure.reason = "a redirect, which is never followed; check host"
		return failure
	}

	// What was read before a failure is still the best reason there is.
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
	isDenial := status == http.StatusUnauthorized || status == http.StatusForbidden
	if isDenial && isWebPage(body) {
		failure.blocked = true
		failure.reason = "a web page, so a firewall or a proxy may have answered in place of Keepit's API"
		return failure
	}
	failure.deny(call, isDenial)
	text, _ := errorText(body)
	failure.reason = cmp.Or(excerpt(text, call, who), strings.ToLower(http.StatusText(status)))
	return failure
}

// misread is a 2xx reply that is not what the call returns.
func misread(call *call, who Credentials, status int, err error) *callError {
	failure := &callError{
		op:        call.op,
		sent:      true,
		status:    status,
		permanent: errors.Is(err, errTooLarge),
		reason:    err.Error(),
	}
	if said, ok := errors.AsType[declined](err); ok {
		failure.declined = true
		failure.permanent = true
		failure.reason = "its body says: " + excerpt(string(said), call, who)
		failure.deny(call, denialWords.MatchString(string(said)))
	}
	if said, ok := errors.AsType[unconfirmed](err); ok {
		failure.unconfirmed = true
		failure.permanent = true
		if said != "" {
			failure.reason += ": " + excerpt(string(said), call, who)
		}
	}
	return failure
}

// deny takes a denial as a rejection only from the call that needs no rights.
func (e *callError) deny(call *call, denied bool) {
	e.denied = denied
	e.rejected = denied && call.signInOnly
}

func excerpt(text string, call *call, who Credentials) string {
	return redact.Excerpt(text, who.Password, basicAuth(who), call.secret)
}

func basicAuth(who Credentials) string {
	return base64.StdEncoding.EncodeToString([]byte(who.Username + ":" + who.Password))
}
