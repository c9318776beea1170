package keepit

import (
	"context"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

type status struct {
	issuerID            string
	config              store.Config
	reachable, accepted bool
	keepitErr, sweepErr string
	root                rotationStatus
	statics             map[string]rotationStatus
	tokens              ledger.Tally
}

type rotationStatus struct {
	last, next time.Time
	err        string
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
		s.root = rotationStatusOf(conn.ManagedPassword, nextRootRotation(&conn.Config), b.rootFailures.Run())
		s.askKeepit(ctx, conn)
		warnOfExpiry(&conn.Config, w)
	}
	s.issuerID, err = b.issuer.ID(ctx)
	note(err)
	s.tokens, err = b.ledger.Tally(ctx)
	note(err)
	s.statics, err = b.staticStatuses(ctx)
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

func rotationStatusOf(password store.ManagedPassword, next time.Time, run pace.Run) rotationStatus {
	s := rotationStatus{last: password.LastRotation, next: next, err: run.Text()}
	if password.Pending != "" {
		s.next = time.Now()
		if s.err == "" {
			s.err = "a change of password is unfinished"
		}
	}
	if !s.next.IsZero() && run.RetryAt.After(s.next) {
		s.next = run.RetryAt
	}
	return s
}

func (b *backend) staticStatuses(ctx context.Context) (map[string]rotationStatus, error) {
	names, err := b.staticRoles.Names(ctx)
	statuses := make(map[string]rotationStatus, len(names))
	for _, name := range names {
		if r, err := b.staticRoles.Find(ctx, name); err != nil {
			statuses[name] = rotationStatus{err: err.Error()}
		} else if r != nil {
			statuses[name] = rotationStatusOf(r.ManagedPassword, nextStaticRotation(r), b.statics.of(name).rotations.Run())
		}
	}
	return statuses, err
}
