package issuing

import (
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"

	"github.com/stretchr/testify/require"
)

func TestARefusalSpeaksForTheMountUnlessOnlyOneRoleOrCustomerIsSeenToBeHit(t *testing.T) {
	refused := func(role, account string) outcome {
		return outcome{target: target{role, account}, at: time.Now().Add(-time.Minute), refusal: errors.New("no")}
	}
	worked := func(age time.Duration) outcome {
		return outcome{target: target{"other", "own"}, at: time.Now().Add(-age)}
	}
	for name, c := range map[string]struct {
		current    []outcome
		wholeMount bool
	}{
		"the only role that was tried":   {[]outcome{refused("a", "own")}, true},
		"another role has lately worked": {[]outcome{refused("a", "own"), worked(5 * time.Minute)}, false},
		"another worked, but long ago":   {[]outcome{refused("a", "own"), worked(2 * time.Hour)}, true},
		"one customer":                   {[]outcome{refused("a", "first"), refused("b", "first")}, false},
		"every customer that was tried":  {[]outcome{refused("a", "first"), refused("a", "second")}, true},
	} {
		refusals := refusalsAmong(c.current, "own", time.Time{})
		require.NotEmpty(t, refusals, name)
		for _, refusal := range refusals {
			require.Equal(t, c.wholeMount, refusal.WholeMount, name)
		}
	}
}

func TestARefusalThatCameOnlyOnceIsSoonForgotten(t *testing.T) {
	for refusals, stays := range map[int]bool{1: false, 2: true} {
		parts.Run(t, fmt.Sprint(refusals), keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
			issuer := newIssuer(t, p, store.Role{})
			for range refusals {
				p.Sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusUnauthorized})
				_, err := issuer.Issue(t.Context(), "r", grant.Request{}, Caller{}, new(problem.Warnings))
				require.Error(t, err)
			}
			require.Len(t, issuer.Refusals(t.Context(), p.Conn), 1)
			time.Sleep(11 * time.Minute)
			require.Equal(t, stays, len(issuer.Refusals(t.Context(), p.Conn)) == 1)
		})
	}
}
