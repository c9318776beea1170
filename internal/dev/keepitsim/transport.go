package keepitsim

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
)

// Transport reaches the simulator without a socket, whatever host a request
// names. It works in the fake time of testing/synctest.
func (s *Simulator) Transport() http.RoundTripper { return inProcess{s} }

type inProcess struct{ sim *Simulator }

func (t inProcess) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Body != nil {
		defer func() { _ = req.Body.Close() }()
	}
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	r, err := t.sim.exchange(req)
	trace := httptrace.ContextClientTrace(req.Context())
	if trace != nil && trace.GotConn != nil && !errors.Is(err, errRefused) {
		trace.GotConn(httptrace.GotConnInfo{})
	}
	if err != nil {
		return nil, err
	}
	return &http.Response{
		StatusCode: r.status, Header: r.header(), ContentLength: -1,
		Body: io.NopCloser(strings.NewReader(r.body)), Request: req,
	}, nil
}
