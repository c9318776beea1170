package keepitapi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-cleanhttp"
	"golang.org/x/time/rate"

	"vault-plugin-secrets-keepit/internal/base/pace"
)

const (
	maxReply     = 1 << 20
	maxDirectory = 64 << 20
	maxListing   = 256 << 20

	// defaultConnections bounds a pool, which otherwise follows the demand.
	defaultConnections = 512
	// longestIdle is how long a connection waits for more work.
	longestIdle = 30 * time.Second

	// MaxAttempts is how often a call is made while Keepit fails.
	MaxAttempts        = 4
	maxLimitedAttempts = 10

	// maxRetryAfter keeps one reply from holding up revocations for long.
	maxRetryAfter = 2 * time.Minute
)

// Transport carries calls to one Keepit host, at the pace that the operator
// and Keepit allow.
type Transport struct {
	Settings
	limiter *rate.Limiter
	// quietUntil has the end of the last Retry-After by account; that of "" holds all.
	quietUntil map[string]time.Time
	quietLock  sync.RWMutex
	clock      clock
}

// Settings say where calls go, and how.
type Settings struct {
	BaseURL, UserAgent string
	// Account is the mount's own, whose Retry-After holds every account. While it is unknown, any does.
	Account string
	// Closed, if set, is the error of every call, and none is made.
	Closed error
	// HTTP is used directly, as only an http.Client follows redirects.
	HTTP http.RoundTripper
	// Timeout bounds a call with its retries.
	Timeout time.Duration
	// PerSecond is the most calls a second; 0 is no limit.
	PerSecond float64
	// Observe, if set, is told of each request. status is 0 without a reply.
	Observe func(operation string, status int, took time.Duration)
}

// NewTransport returns a transport that all of a mount's clients share.
func NewTransport(s Settings) *Transport {
	limit := rate.Inf
	if s.PerSecond > 0 {
		limit = rate.Limit(s.PerSecond)
	}
	return &Transport{Settings: s, limiter: rate.NewLimiter(limit, 1), quietUntil: map[string]time.Time{}}
}

// Client returns a client that signs as who.
func (t *Transport) Client(who Identity) Client { return Client{transport: t, identity: who} }

// NewHTTPTransport trusts caCert if there is one, and otherwise the system's
// roots. It opens at most connections, or defaultConnections for 0, and keeps as
// many idle, so that a burst of requests never pays for a TLS handshake twice.
func NewHTTPTransport(caCert string, connections int) http.RoundTripper {
	t := cleanhttp.DefaultPooledTransport()
	connections = cmp.Or(connections, defaultConnections)
	t.MaxConnsPerHost, t.MaxIdleConnsPerHost, t.MaxIdleConns, t.IdleConnTimeout = connections, connections, connections, longestIdle
	t.MaxResponseHeaderBytes = 64 << 10
	// Pings find an HTTP/2 connection that died silently; all calls share it.
	t.HTTP2 = &http.HTTP2Config{SendPingTimeout: 15 * time.Second}
	t.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	if caCert != "" {
		t.TLSClientConfig.RootCAs = x509.NewCertPool()
		t.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(caCert))
	}
	return t
}

// Close closes the connections that are not in use.
func (t *Transport) Close() {
	if pool, ok := t.HTTP.(interface{ CloseIdleConnections() }); ok {
		pool.CloseIdleConnections()
	}
}

// call is one request to Keepit and the way to read its reply.
type call struct {
	name           string // for metrics
	op             string // what the call does, for errors
	method, accept string
	account, path  string // the path is what follows /users/{account}
	body           any    // sent as XML
	secret         string // a password in the body
	signInOnly     bool   // needs no rights, so 403 can only mean bad credentials
	limit          int64  // of the reply, if not maxReply
	read           func(io.Reader) error

	sentAt time.Time
}

// do makes a call, with its retries, inside the request timeout.
func (c Client) do(ctx context.Context, call *call) error {
	if c.transport.Closed != nil {
		return c.transport.Closed
	}
	if !call.signInOnly {
		if err := CheckAccountID(call.account); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.transport.Timeout)
	defer cancel()

	var last error
	for attempt := 1; ; attempt++ {
		if err := c.transport.awaitTurn(ctx, call); err != nil {
			return cmp.Or(last, err)
		}
		last = c.identity.Sign(ctx, func(who Credentials) error { return c.send(ctx, who, call) })
		failure := asKeepitError(last)
		if failure == nil || (c.noRetries && !failure.throttled) || !worthRetrying(call, failure, attempt) {
			return last
		}
		if mean := 100 * time.Millisecond << attempt; !pace.Pause(ctx, mean/2+rand.N(mean)) { //nolint:gosec // It only spreads retries.
			return last
		}
	}
}

// worthRetrying never repeats a create or an update that Keepit may have acted on.
func worthRetrying(call *call, failure *callError, attempt int) bool {
	switch {
	case failure.status == http.StatusTooManyRequests:
		return attempt < maxLimitedAttempts
	case attempt >= MaxAttempts, failure.permanent:
		return false
	case !failure.sent:
		return true
	default:
		return (call.method == http.MethodGet || call.method == http.MethodDelete) && MayHaveActed(failure)
	}
}

// awaitTurn waits out Retry-After and the rate limit. It fails at once if the
// wait would outlast the request.
func (t *Transport) awaitTurn(ctx context.Context, call *call) error {
	t.quietLock.RLock()
	wait := max(time.Until(t.quietUntil[""]), time.Until(t.quietUntil[call.account]))
	t.quietLock.RUnlock()
	if wait > 0 && !pace.Pause(ctx, wait) {
		return &callError{op: call.op, throttled: true, reason: "Keepit's rate limit asks for no requests in the next " + wait.Round(time.Second).String()}
	}
	if err := t.limiter.Wait(ctx); err != nil {
		if ctx.Err() != nil {
			return &callError{op: call.op, reason: "the request ran out of time or was cancelled"}
		}
		return &callError{op: call.op, throttled: true, ownLimit: true, reason: "the mount's rate_limit leaves no room inside request_timeout"}
	}
	return nil
}

// Backlog returns how long the rate limit would hold a call that was made now.
func (c Client) Backlog() time.Duration {
	if c.transport.PerSecond <= 0 {
		return 0
	}
	return time.Duration(max(0, 1-c.transport.limiter.Tokens()) / c.transport.PerSecond * float64(time.Second))
}

// send makes one attempt. Keepit denies a call in the same ways for bad
// credentials as for good ones that may not make it, so a denial is followed by
// the call that needs no rights.
func (c Client) send(ctx context.Context, who Credentials, call *call) error {
	failure := c.transport.exchange(ctx, who, call)
	if failure == nil {
		return nil
	}
	if failure.denied && !failure.rejected {
		whoAmI := whoAmICall(new(string))
		again := asKeepitError(c.transport.awaitTurn(ctx, whoAmI))
		if again == nil {
			again = c.transport.exchange(ctx, who, whoAmI)
		}
		failure.rejected = again != nil && again.rejected
		failure.unsure = again != nil && !again.rejected
	}
	return failure
}

func (t *Transport) exchange(ctx context.Context, who Credentials, call *call) *callError {
	// Without a connection, the request cannot have reached Keepit.
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	body, _ := xml.Marshal(call.body) // Structs of text and flags cannot fail, and nil is no body.
	req, err := http.NewRequestWithContext(ctx, call.method, t.BaseURL+"/users/"+call.account+call.path, bytes.NewReader(body))
	if err != nil {
		return &callError{op: call.op, permanent: true, reason: "the host is not a valid URL"}
	}
	req.SetBasicAuth(who.Username, who.Password)
	req.Header.Set("Accept", call.accept)
	req.Header.Set("User-Agent", t.UserAgent)
	if call.body != nil {
		req.Header.Set("Content-Type", "application/xml")
	}

	call.sentAt = time.Now()
	status := 0
	if t.Observe != nil {
		defer func() { t.Observe(call.name, status, time.Since(call.sentAt)) }()
	}
	resp, err := t.HTTP.RoundTrip(req)
	if err != nil {
		return unanswered(call, who, connected.Load(), err)
	}
	defer func() { _ = resp.Body.Close() }()
	overhear(ctx, resp, call, who)

	if status = resp.StatusCode; status/100 != 2 {
		t.noteRetryAfter(resp, call.account)
		return refused(call, who, resp)
	}
	received := time.Now()
	if err := readWhole(resp, call); err != nil {
		return misread(call, who, resp.StatusCode, err)
	}
	// Any other reply may be a gateway's, with the time of its own clock.
	t.clock.note(resp.Header.Get("Date"), call.sentAt, received)
	return nil
}

// readWhole reads to the end of the reply, which lets the connection be reused.
func readWhole(resp *http.Response, call *call) error {
	limit := cmp.Or(call.limit, maxReply)
	if resp.ContentLength > limit {
		return tooLarge(limit)
	}
	body := &io.LimitedReader{R: resp.Body, N: limit + 1}
	err := call.read(body)
	if err == nil {
		_, err = io.Copy(io.Discard, body)
		err = unreadable(err)
	}
	if body.N == 0 {
		return tooLarge(limit)
	}
	return err
}

func (t *Transport) noteRetryAfter(resp *http.Response, account string) {
	if resp.StatusCode != http.StatusTooManyRequests && resp.StatusCode != http.StatusServiceUnavailable {
		return
	}
	var wait time.Duration
	header := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		wait = time.Duration(seconds) * time.Second
	} else if when, err := http.ParseTime(header); err == nil {
		wait = time.Until(when)
	}
	if t.Account == "" || account == t.Account {
		account = ""
	}
	t.quietLock.Lock()
	defer t.quietLock.Unlock()
	if until := time.Now().Add(min(wait, maxRetryAfter)); wait > 0 && until.After(t.quietUntil[account]) {
		t.quietUntil[account] = until
	}
}
