package keepit

import (
	"context"
	"net/http"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
)

type status struct {
	issuerID            string
	config              store.Config
	reachable, accepted bool
	keepitErr, sweepErr string
	root                rotation.Status
	statics             map[string]rotation.Status
	tokens              ledger.Tally
}

func (s *status) liveTokens() (n int) {
	for _, count := range s.tokens.Live {
		n += count
	}
	return n
}

// status never fails: what it cannot learn becomes a warning.
func (b *backend) status(ctx context.Context, w *problem.Warnings) *status {
	note := func(err error) {
		if err != nil {
			w.Warnf("%s", err)
		}
	}
	s := &status{sweepErr: b.sweeper.Failure()}
	conn, err := b.conns.Find(ctx)
	note(err)
	if conn != nil {
		s.config = conn.Config
		s.root = b.root.Status(&conn.Config)
		s.askKeepit(ctx, conn)
		rotation.WarnOfExpiry(&conn.Config, w)
	}
	s.issuerID, err = b.issuer.ID(ctx)
	note(err)
	s.tokens, err = b.ledger.Tally(ctx)
	note(err)
	s.statics, err = b.statics.Statuses(ctx)
	note(err)
	return s
}

func (s *status) askKeepit(ctx context.Context, conn *connection.Conn) {
	ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
	defer cancel()
	_, err := conn.Client.Once().WhoAmI(ctx)
	if s.accepted = err == nil; err != nil {
		s.keepitErr = err.Error()
	}
	s.reachable = err == nil || keepitapi.IsRejection(err) || keepitapi.HasStatus(err, http.StatusTooManyRequests)
}
