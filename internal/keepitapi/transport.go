package keepitapi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-cleanhttp"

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
)

// Transport carries calls to one Keepit host, at the pace that the operator
// and Keepit allow.
type Transport struct {
	Settings
	limiter *pace.Limiter
	clock   clock
	delay   delayEstimate
	// speaksHTTP1 is set if the last reply came by HTTP/1.
	speaksHTTP1 atomic.Bool

	mu sync.RWMutex
	// quietUntil has the end of the last Retry-After by account; that of "" holds all.
	quietUntil map[string]time.Time
	// failing has when each call last failed, for those that retries did not help.
	failing map[failingCall]time.Time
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
	return &Transport{
		Settings:   s,
		limiter:    pace.NewLimiter(s.PerSecond),
		quietUntil: map[string]time.Time{},
		failing:    map[failingCall]time.Time{},
	}
}

// Client returns a client that signs as who.
func (t *Transport) Client(who Identity) Client { return Client{transport: t, identity: who} }

// NewHTTPTransport trusts caCert if there is one, and otherwise the system's
// roots. It opens at most connections, or defaultConnections for 0, and keeps as
// many idle, so that a burst of requests never pays for a TLS handshake twice.
func NewHTTPTransport(caCert string, connections int) http.RoundTripper {
	t := cleanhttp.DefaultPooledTransport()
	connections = cmp.Or(connections, defaultConnections)
	t.MaxConnsPerHost = connections
	t.MaxIdleConnsPerHost = connections
	t.MaxIdleConns = connections
	t.IdleConnTimeout = longestIdle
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

// isRepeatable reports whether making the call twice does no harm.
func (c *call) isRepeatable() bool {
	return c.method == http.MethodGet || c.method == http.MethodDelete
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
		err := c.signInOnce(ctx, who)
		failure.signedInAgain = true
		failure.rejected = IsRejection(err)
		failure.unsure = err != nil && !failure.rejected
	}
	return failure
}

func (c Client) signInOnce(ctx context.Context, who Credentials) error {
	whoAmI := whoAmICall(new(string))
	if err := c.transport.awaitTurn(ctx, whoAmI); err != nil {
		return err
	}
	if failure := c.transport.exchange(ctx, who, whoAmI); failure != nil {
		return failure
	}
	return nil
}

// exchange sends one request and reads its reply.
func (t *Transport) exchange(ctx context.Context, who Credentials, call *call) *callError {
	var used usedConnection
	req, err := t.newRequest(used.trace(ctx), who, call)
	if err != nil {
		return &callError{op: call.op, permanent: true, reason: "the host is not a valid URL"}
	}
	if !call.isRepeatable() {
		t.forbidResending(req, &used)
	}

	call.sentAt = time.Now()
	pace.NoteSent(ctx)
	status := 0
	if t.Observe != nil {
		defer func() { t.Observe(call.name, status, time.Since(call.sentAt)) }()
	}
	resp, err := t.HTTP.RoundTrip(req)
	if err != nil {
		failure := unanswered(call, who, used.mayHaveSent(err), err)
		failure.cutOff = ctx.Err() != nil
		return failure
	}
	defer func() { _ = resp.Body.Close() }()
	received := time.Now()
	status = resp.StatusCode
	t.speaksHTTP1.Store(resp.ProtoMajor == 1)
	overhear(ctx, resp, call, who)

	if status/100 != 2 {
		t.noteRetryAfter(resp, call.account)
		return refused(call, who, resp)
	}
	if err := readWhole(resp, call); err != nil {
		failure := misread(call, who, status, err)
		failure.cutOff = ctx.Err() != nil
		return failure
	}
	// Any other reply may be a gateway's, with its own clock and its own speed.
	t.clock.note(resp.Header.Get("Date"), call.sentAt, received)
	if call.limit != maxListing {
		t.delay.note(received.Sub(call.sentAt))
	}
	return nil
}

func (t *Transport) newRequest(ctx context.Context, who Credentials, call *call) (*http.Request, error) {
	body, _ := xml.Marshal(call.body) // Structs of text and flags cannot fail, and nil is no body.
	url := t.BaseURL + "/users/" + call.account + call.path
	req, err := http.NewRequestWithContext(ctx, call.method, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.SetBasicAuth(who.Username, who.Password)
	req.Header.Set("Accept", call.accept)
	req.Header.Set("User-Agent", t.UserAgent)
	if call.body != nil {
		req.Header.Set("Content-Type", "application/xml")
	}
	return req, nil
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
