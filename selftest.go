package keepit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// selftestBudget ends a self-test before the CLI's own time-out of a minute.
const selftestBudget = 45 * time.Second

type result string

const (
	pass    result = "pass"
	fail    result = "fail"
	unknown result = "unknown"
)

type outcome struct {
	result              result
	detail, consequence string
}

func passed(format string, args ...any) outcome {
	return outcome{result: pass, detail: fmt.Sprintf(format, args...)}
}

func broken(format string, args ...any) outcome {
	return outcome{result: fail, detail: fmt.Sprintf(format, args...)}
}

func unclear(format string, args ...any) outcome {
	return outcome{result: unknown, detail: fmt.Sprintf(format, args...)}
}

// outcomeOf takes a refusal as a failed check. An outage says nothing of the account.
func outcomeOf(err error) outcome {
	if keepitapi.IsRefusal(err) || errors.Is(err, connection.ErrListingHidesTokens) {
		return broken("%s", err)
	}
	return unclear("%s", err)
}

// check is one assumption about Keepit.
type check struct {
	name string
	run  func(*selftest, context.Context) outcome
	// ifFailed is what it means for the operator if the assumption does not hold.
	ifFailed string
}

// selftest is one run of the checks. Later ones use the tokens of earlier ones.
type selftest struct {
	*tokens.Workbench
	passwords server.Passwords
	acl       string
	outcomes  map[string]outcome

	sample         *tokens.Minted
	bySpan, byDate *tokens.Minted
	parent, child  *tokens.Minted
	list           *keepitapi.Listing
}

func (b *backend) runSelftest(ctx context.Context, conn *connection.Conn, account, acl string) *selftest {
	ctx, cancel := context.WithTimeout(ctx, selftestBudget)
	defer cancel()
	s := &selftest{Workbench: b.minter.NewWorkbench(conn, account, selftestDescr), passwords: b.passwords, acl: acl, outcomes: map[string]outcome{}}
	defer s.Clear(ctx)
	for _, c := range checks {
		o := c.run(s, ctx)
		switch o.result {
		case pass:
			o.consequence = "None."
		case fail:
			o.consequence = c.ifFailed
		case unknown:
			o.consequence = "If it does not hold: " + c.ifFailed
		}
		o.detail = s.anonymous(o.detail)
		s.outcomes[c.name] = o
	}
	return s
}

// anonymous takes the account and the root's name out of Keepit's words, so
// that the report can be shared.
func (s *selftest) anonymous(detail string) string {
	return strings.NewReplacer(s.Account, "<account>", s.Conn.Username, "<root>").Replace(detail)
}

func (s *selftest) with(r result) (names []string) {
	for _, c := range checks {
		if s.outcomes[c.name].result == r {
			names = append(names, c.name)
		}
	}
	return names
}

// throwaway makes a token of low privilege.
func (s *selftest) throwaway(ctx context.Context, l grant.Life) (*tokens.Minted, error) {
	return s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.acl, Life: l})
}

// signIn passes if Keepit accepts the credentials exactly when it should.
func (s *selftest) signIn(ctx context.Context, who keepitapi.Credentials, should bool, ifSo, ifNot string) outcome {
	works, err := s.Conn.Client.Accepts(ctx, who)
	switch {
	case err != nil:
		return unclear("%s", err)
	case works != should:
		return broken("%s", ifNot)
	}
	return passed("%s", ifSo)
}
