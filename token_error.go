package keepit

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

// keepitError is a call to Keepit that failed. It wraps no other error, so
// that only redacted text can be reached through it.
type keepitError struct {
	op        string
	sent      bool // the request may have reached Keepit
	status    int  // 0 without a reply
	reason    string
	rejected  bool // the credentials were not accepted
	throttled bool // a rate limit, Keepit's or the mount's
	permanent bool // another attempt would end the same way
}

func (e *keepitError) Error() string {
	text := "could not " + e.op + " at Keepit: "
	if e.status != 0 {
		text += fmt.Sprintf("HTTP %d: ", e.status)
	}
	return text + e.reason
}

// CallerStatus is the HTTP status for whoever asked the engine.
func (e *keepitError) CallerStatus() int {
	if e.throttled {
		return http.StatusTooManyRequests
	}
	return http.StatusBadGateway
}

// mayHaveActed reports whether Keepit may have done, or may still do, what was asked.
func (e *keepitError) mayHaveActed() bool {
	return e.sent && (e.status/100 != 4 || e.status == http.StatusRequestTimeout)
}

// mayLandLate reports whether the request may still be on its way, as nothing
// but a gateway has answered it.
func (e *keepitError) mayLandLate() bool {
	return e.mayHaveActed() && e.status != http.StatusInternalServerError && e.status != http.StatusServiceUnavailable
}

// isOutage reports whether any other call would probably fail as well.
func (e *keepitError) isOutage() bool {
	return e.rejected || e.throttled || e.status < 400 || e.status > http.StatusNotImplemented
}

func asKeepitError(err error) *keepitError {
	failure, _ := errors.AsType[*keepitError](err)
	return failure
}

func hasStatus(err error, status int) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.status == status
}

func isRejection(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.rejected
}

func isOutage(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.isOutage()
}

func mayHaveActed(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && failure.mayHaveActed()
}

// isRefusal reports whether Keepit understood the call and said no.
func isRefusal(err error) bool {
	failure := asKeepitError(err)
	return failure != nil && !failure.isOutage() && !failure.mayHaveActed()
}

func unanswered(call *call, who credentials, sent bool, err error) *keepitError {
	failure := &keepitError{op: call.op, sent: sent, reason: excerpt(err.Error(), call, who)}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		failure.permanent = true
		failure.reason += "; check host, or give the issuer's certificate as ca_cert"
	} else if errors.Is(err, context.DeadlineExceeded) {
		failure.reason = "no answer in time"
	}
	return failure
}

func refused(call *call, who credentials, resp *http.Response) *keepitError {
	status := resp.StatusCode
	failure := &keepitError{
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

func excerpt(text string, call *call, who credentials) string {
	return redact.Excerpt(text, who.password, basicAuth(who), call.secret)
}

func basicAuth(who credentials) string {
	return base64.StdEncoding.EncodeToString([]byte(who.username + ":" + who.password))
}
