package keepitapi

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
)

// usedConnection learns which connection a request got, if any.
type usedConnection struct{ conn atomic.Pointer[net.Conn] }

func (u *usedConnection) trace(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { u.conn.Store(&info.Conn) },
	})
}

func (u *usedConnection) isHTTP2() bool {
	conn := u.conn.Load()
	if conn == nil {
		return false
	}
	secure, ok := (*conn).(*tls.Conn)
	return ok && secure.ConnectionState().NegotiatedProtocol == "h2"
}

// mayHaveSent reports whether a request that failed with err may have reached Keepit.
// It has not without a connection, nor if an HTTP/2 server has said that it did
// not process it (RFC 9113, section 8.7). net/http passes that on only as text.
// Should its words change, such a request counts as sent, which is the safe side.
func (u *usedConnection) mayHaveSent(err error) bool {
	text := err.Error()
	unprocessed := strings.Contains(text, "; REFUSED_STREAM") || strings.Contains(text, "graceful shutdown GOAWAY")
	return u.conn.Load() != nil && !unprocessed
}

// forbidResending keeps net/http from sending a change twice. With GetBody, its
// HTTP/2 client sends a request again after a PROTOCOL_ERROR, which the server may
// have given after acting on it. Its HTTP/1 client uses GetBody only for a request
// of which no byte was written, so there it stays.
func (t *Transport) forbidResending(req *http.Request, used *usedConnection) {
	if !t.speaksHTTP1.Load() {
		req.GetBody = nil
		return
	}
	getBody := req.GetBody
	req.GetBody = func() (io.ReadCloser, error) {
		if used.isHTTP2() {
			return nil, errors.New("the server reset the request")
		}
		return getBody()
	}
}
