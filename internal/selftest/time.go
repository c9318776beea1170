package selftest

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
)

// The checks in this file are about when a token begins and ends.

// measureLag looks for a new token in listings first, as those cannot lock it out.
func (s *trial) measureLag(ctx context.Context, token *mint.Minted, ifSo, ifNot string) Outcome {
	listed := func(wait time.Duration) error {
		_, err := s.Conn.AwaitListed(ctx, s.Account, token.Username, wait, connection.SideQuestion)
		return err
	}
	lagged := errors.Is(listed(0), connection.ErrNotListed) && listed(connection.LongestLag) == nil
	if lagged {
		s.lag = time.Since(token.IssuedAt)
	}
	works, err := s.Conn.Client.Accepts(ctx, token.Credentials())
	if err == nil && !works && pace.Pause(ctx, time.Second) {
		if works, err = s.Conn.Client.AcceptsSoon(ctx, token.Credentials()); works {
			s.lag = time.Since(token.IssuedAt)
		}
	}
	return verdictOn(works, err, ifSo, ifNot)
}

func (s *trial) knownAtOnce(context.Context) Outcome {
	switch {
	case s.outcomes["create_generated"].Result != Pass && s.outcomes["create_assigned"].Result != Pass:
		return noSample
	case s.lag > 0:
		return broken("Keepit took up to %s to know a new token", s.lag.Round(100*time.Millisecond))
	}
	return passed("a new token worked at the first try")
}

func (s *trial) clock(ctx context.Context) Outcome {
	if _, err := s.Conn.Client.WhoAmI(ctx); err != nil {
		return unclear("%s", err)
	}
	if skew := s.Conn.Client.Skew(); skew.IsLarge() {
		return broken("%s", skew)
	}
	return passed("Keepit's replies show no large difference between its clock and this server's")
}

// shortLife leaves a token that is to expire the time to be seen working first.
func (s *trial) shortLife() time.Duration { return grant.MinLife + 2*s.lag.Truncate(time.Second) }

// startExpiring makes its tokens together, so that they share one lag.
func (s *trial) startExpiring(ctx context.Context) {
	span := grant.Life{Span: s.shortLife()}
	s.bySpan, _ = s.throwaway(ctx, span) // Each check says so if it has no token.
	s.byDate, _ = s.throwaway(ctx, s.ByDate(s.shortLife()))
	if used, err := s.throwaway(ctx, span); err == nil {
		s.slid = make(chan Outcome, 1)
		go func() { s.slid <- s.useMidway(ctx, used) }()
	}
	for _, token := range []**mint.Minted{&s.bySpan, &s.byDate} {
		if *token != nil && s.firstSignIn(ctx, (*token).Credentials(), (*token).IssuedAt, "", "").Result != Pass {
			*token = nil
		}
	}
}

// useMidway runs beside the other checks, as both of its sign-ins must be on time.
func (s *trial) useMidway(ctx context.Context, token *mint.Minted) Outcome {
	pace.PauseUntil(ctx, token.IssuedAt.Add(token.EndedBy.Sub(token.IssuedAt)*6/10))
	if works, _ := s.Conn.Client.Accepts(ctx, token.Credentials()); !works {
		return unclear("a token did not sign in midway through its lifetime")
	}
	return s.expiry(ctx, token, "lifetime, although it was used midway")
}

func (s *trial) lifetimeApplied(ctx context.Context) Outcome {
	return s.expiry(ctx, s.bySpan, "lifetime")
}

func (s *trial) lifetimeFixed(context.Context) Outcome {
	if s.slid == nil {
		return noSample
	}
	o := <-s.slid
	switch {
	case o.Result != Fail:
		return o
	case s.outcomes["lifetime_applied"].Result != Pass:
		return unclear("a token that was left alone was not seen to expire either")
	}
	return broken("a token that was used midway through its lifetime still works after it")
}

func (s *trial) expiresApplied(ctx context.Context) Outcome {
	return s.expiry(ctx, s.byDate, "expires")
}

func (s *trial) expiry(ctx context.Context, token *mint.Minted, element string) Outcome {
	if token == nil {
		return unclear("no working token with a short %s could be created", element)
	}
	if err := s.AwaitEnd(ctx, token); err != nil {
		return unclear("%s", err)
	}
	return s.signIn(ctx, token, false, "a token stopped working at its "+element, "a token still works after its "+element)
}
