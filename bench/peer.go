package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// peerCA is the file from which the peer takes its roots. The server passes its environment on.
func (l *lab) peerCA() string { return filepath.Join(l.dir, "peer-ca.pem") }

// mountPeer mounts vault-plugin-secrets-terraform with a role for which each
// read is one POST, and answers that after delay.
func (l *lab) mountPeer(ctx context.Context, server *vaultserver.Server, s storm) (*rig, error) {
	r := newRig(server, l.peer)
	upstream, err := r.sim.ServeWith(keepitsim.ServeOptions{HTTP2: s.http2, RSA: l.rsa, Front: peerUpstream(s.delay)})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, upstream.Close)
	if err := os.WriteFile(l.peerCA(), []byte(upstream.CACert), 0o600); err != nil {
		return nil, err
	}
	if err := server.Mount(ctx, l.peer, r.path); err != nil {
		return nil, err
	}
	_, configErr := r.write(ctx, "config", map[string]any{"address": upstream.URL, "token": "for-the-benchmark"})
	role := map[string]any{"user_id": "user-1", "credential_type": "user", "ttl": "4h", "max_ttl": "8h"}
	_, roleErr := r.write(ctx, "role/reader", role)
	return r, errors.Join(configErr, roleErr)
}

func peerUpstream(delay time.Duration) http.Handler {
	var made atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.Method != http.MethodPost {
			w.WriteHeader(http.StatusNoContent)
			return
		}
		_, _ = io.Copy(io.Discard, req.Body) // The peer reports a request that went wrong.
		// The simulator also waits twice, and each wait runs over a little.
		time.Sleep(delay / 2)
		time.Sleep(delay / 2)
		w.Header().Set("Content-Type", "application/vnd.api+json")
		w.WriteHeader(http.StatusCreated)
		const reply = `{"data":{"id":"at-%d","type":"authentication-tokens","attributes":{"token":"secret-%[1]d"}}}`
		_, _ = fmt.Fprintf(w, reply, made.Add(1))
	})
}
