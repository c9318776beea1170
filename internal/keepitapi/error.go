package keepitapi

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"vault-plugin-secrets-keepit/internal/text/redact"
)

// callError is a call to Keepit that failed. It wraps no other error, so
// that only redacted text can be reached through it.
type callError struct {
	op        string
	sent      bool // the request may have reached Keepit
	status    int  // 0 without a reply
	reason    string
	rejected  bool // the credentials were not accepted
	throttled bool // a rate limit, Keepit's or the mount's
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

// mayHaveActed reports whether Keepit may have done, or may still do, what was asked.
func (e *callError) mayHaveActed() bool {
	return e.sent && (e.status/100 != 4 || e.status == http.StatusRequestTimeout)
}

// mayLandLate reports whether the request may still be on its way, as nothing
// but a gateway has answered it.
func (e *callError) mayLandLate() bool {
	return e.mayHaveActed() && e.status != http.StatusInternalServerError && e.status != http.StatusServiceUnavailable
}

// isOutage reports whether any other call would probably fail as well.
func (e *callError) isOutage() bool {
	return e.rejected || e.throttled || e.status < 400 || e.status > http.StatusNotImplemented
}

// NotMade stands for a call that ended before Keepit answered it, or was asked.
func NotMade(op, reason string) error { return &callError{op: op, reason: reason} }

// HeldBack stands for a sign-in that is not made, as Keepit would reject it.
func HeldBack(reason string) error {
	return &callError{op: "sign in", rejected: true, permanent: true, reason: reason}
}

// MayLandLate reports whether a failed request may still be on its way.
func MayLandLate(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.mayLandLate()
}

// Says reports whether Keepit's reason has these words, in any letter case.
func Says(err error, words string) bool {
	failure := asKeepitError(err)
	return failure != nil && strings.Contains(strings.ToLower(failure.reason), words)
}

func asKeepitError(err error) *callError {
	failure, _ := errors.AsType[*callError](err)
	return failure
}

func HasStatus(err error, status int) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.status == status
}

func IsRejection(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.rejected
}

func IsOutage(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.isOutage()
}

func MayHaveActed(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.mayHaveActed()
}

// IsRefusal reports whether Keepit understood the call and said no.
func IsRefusal(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && !failure.isOutage() && !failure.mayHaveActed()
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
	failure := &callError{
		op: call.op, sent: true, status: status,
		rejected:  status == http.StatusUnauthorized || (status == http.StatusForbidden && call.signInOnly),
		throttled: status == http.StatusTooManyRequests,
	}
	if status/100 == 3 {
		failure.permanent, failure.reason = true, "a redirect, which is never followed; check host"
		return failure
	}

	// What was read before a failure is still the best reason there is.
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
	var document struct {
		XMLName     xml.Name `xml:"error"`
		Code        string   `xml:"code"`
		Description string   `xml:"description"`
	}
	text := string(body)
	if xml.Unmarshal(body, &document) == nil {
		text = document.Code + " " + document.Description
	}
	if failure.reason = excerpt(text, call, who); failure.reason == "" {
		failure.reason = strings.ToLower(http.StatusText(status))
	}
	return failure
}

func excerpt(text string, call *call, who Credentials) string {
	return redact.Excerpt(text, who.Password, basicAuth(who), call.secret)
}

func basicAuth(who Credentials) string {
	return base64.StdEncoding.EncodeToString([]byte(who.Username + ":" + who.Password))
}
