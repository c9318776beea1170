package selftest

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/probe"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// The checks in this file are about how a token is changed, and how it ends.

func (s *trial) singleUse(ctx context.Context) probe.Answer {
	token, err := s.Working(ctx, s.Conn.Client, grant.Grant{ACL: s.ACL, SingleUse: true})
	if err != nil {
		return unless(err, "")
	}
	works, err := s.Works(ctx, token)
	return probe.Seen(!works, err, "a single-use token worked once", "a single-use token worked twice")
}

func (s *trial) passwordChange(ctx context.Context) probe.Answer {
	return s.changePassword(ctx, s.Conn.Client, s.sample)
}

func (s *trial) selfUpdate(ctx context.Context) probe.Answer {
	token, err := s.Working(ctx, s.Conn.Client, s.LikeRoot())
	if err != nil {
		return probe.Doubt("no working token like the root could be had", err)
	}
	return s.changePassword(ctx, s.As(token), token)
}

func (s *trial) changePassword(ctx context.Context, signer keepitapi.Client, token *probe.Token) probe.Answer {
	old := token.Credentials()
	err := s.Update(ctx, signer, token, token.Limits())
	if err == nil {
		err = s.AwaitSignIn(ctx, token.Credentials(), time.Now())
	}
	if err != nil {
		token.Password = old.Password
		return unless(err, "")
	}
	stillWorks, err := s.Conn.Client.Accepts(ctx, old)
	return probe.Seen(!stillWorks, err, "the new password works and the old one does not", "the old password still works")
}

func (s *trial) updateKeepsLifetime(ctx context.Context) probe.Answer {
	if s.list == nil || s.list.Tokens[s.sample.Username].Lifetime.Value() == "" {
		return probe.Doubt("no listing shows the token's lifetime", nil)
	}
	endedBy := s.sample.EndedBy
	s.sample.EndedBy = time.Time{} // Its record must stay for as long as it may have no end.
	err := s.Conn.Client.UpdateToken(ctx, s.Account, s.sample.Username, keepitapi.TokenUpdate{Password: s.sample.Password})
	list, unlisted := s.Conn.Client.ListTokens(ctx, s.Account)
	if err = cmp.Or(err, unlisted); err != nil || list.Tokens[s.sample.Username] == nil {
		return probe.Doubt("the token could not be updated and listed", err)
	}
	if list.Tokens[s.sample.Username].Lifetime.Value() == "" {
		return probe.Broken("an update that sends no lifetime removes it")
	}
	s.sample.EndedBy = endedBy
	return probe.Holds("an update that sends no lifetime keeps it")
}

// delete relies on Keepit's generated names, which nearly always need escaping.
func (s *trial) delete(ctx context.Context) probe.Answer {
	if works, err := s.Works(ctx, s.sample); !works {
		return probe.Doubt("the token did not sign in before it was deleted", err)
	}
	ifSo := "a deleted token is rejected"
	if keepitapi.EscapeName(s.sample.Username) == s.sample.Username {
		ifSo += ", though its name needed no escaping"
	}
	return s.Deletes(ctx, s.Conn.Client, s.sample, ifSo, "refused")
}

func expires(element string) func(*trial, context.Context) probe.Answer {
	return func(s *trial, ctx context.Context) probe.Answer {
		token, err := s.Expiring(ctx, s.ACL, element == "expires")
		if err != nil {
			return probe.Doubt("no working token with a short "+element+" could be had", err)
		}
		works, err := s.Outlives(ctx, token)
		if !works && err == nil {
			_ = s.Conn.Client.DeleteToken(ctx, s.Account, token.Username) // For the report, which has what Keepit answers.
		}
		return probe.Seen(!works, err, "a token stopped working at its "+element, "a token still works after its "+element)
	}
}

func (s *trial) lifetimeFixed(ctx context.Context) probe.Answer {
	use := func(token *probe.Token) error {
		_, err := s.As(token).WhoAmI(ctx)
		return err
	}
	return s.EndsDespite(ctx, false, use, "a token stopped working at its lifetime, although it was used", "a token that was used still works after its lifetime")
}

// earlierLimitWins adds a later limit of the other kind by an update, which is where the engine sends both.
func (s *trial) earlierLimitWins(ctx context.Context) probe.Answer {
	var made []*probe.Token
	for _, byDate := range []bool{false, true} {
		token, err := s.Expiring(ctx, s.ACL, byDate)
		if err == nil {
			both := token.Limits()
			both.Lifetime = cmp.Or(both.Lifetime, period.HoursMinutesSeconds(probe.LongestLife))
			both.Expires = cmp.Or(both.Expires, instant.Format(s.ByDate(probe.LongestLife).Date))
			both.Password = token.Password
			err = s.Conn.Client.UpdateToken(ctx, s.Account, token.Username, both)
		}
		if err != nil {
			return probe.Doubt("no token with both limits could be had", err)
		}
		made = append(made, token)
	}
	pastLifetime, err := s.Outlives(ctx, made[0])
	pastExpires, err2 := s.Outlives(ctx, made[1])
	return probe.Seen(!pastLifetime && !pastExpires, cmp.Or(err, err2), "a token with a lifetime and an expires ends at the earlier",
		fmt.Sprintf("a token with both limits works past an earlier lifetime: %t; past an earlier expires: %t", pastLifetime, pastExpires))
}
