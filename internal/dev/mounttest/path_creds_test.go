package mounttest

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// lastCreate returns a function that gives the body of the latest create.
func (w *world) lastCreate() func() string {
	var body atomic.Value
	w.sim.Observe(func(call keepitsim.Call) {
		if call.Op == keepitsim.OpCreate {
			body.Store(call.Body)
		}
	})
	return func() string {
		text, _ := body.Load().(string)
		return text
	}
}

// together runs n clients at once.
func together(n int, client func(i int)) {
	var clients sync.WaitGroup
	for i := range n {
		clients.Go(func() { client(i) })
	}
	clients.Wait()
}

func TestCredsReturnsAWorkingLeasedToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Root(), data{"host": "de-fr"})
		sent := w.lastCreate()
		l := w.issue(readerPath, nil)
		token := w.token(l.name())
		require.Equal(w.t, data{
			"username": token.Name, "password": token.Password, "url": "https://de-fr.keepit.com", "host": "de-fr.keepit.com", "region": "de-fr", "account_id": w.sim.AccountID(),
			"acl": readerACL, "singleuse": false, "expires_at": "2000-01-01T01:00:00Z", "token_id": marker.In(token.Descr).TokenID,
		}, l.data)
		require.Equal(w.t, "<token><descr>"+marker.In(token.Descr).String()+" role reader for approle-app</descr><acl>LimitedSupport</acl>"+
			"<primary>false</primary><lifetime>PT1H</lifetime><sessionkey></sessionkey></token>", sent())
		require.Equal(w.t, time.Hour-2*time.Second, l.secret.MaxTTL)
		require.Equal(w.t, l.secret.MaxTTL, l.secret.TTL)
		require.True(w.t, l.secret.Renewable)
		require.Empty(w.t, l.warnings)
	})
}

func TestAssignedCredentialsFollowTheTemplateAndThePolicy(t *testing.T) {
	inMount(t, switches{EmailNamesOnly: true}, func(w *world) {
		w.write("roles/reader", data{"credential_mode": "assigned"})
		l := w.issue(readerPath, nil)
		require.Equal(w.t, "vault-reader-"+l.text("token_id")+"@vault.invalid", l.name())

		const awkward = `<a&b>"'+%]]> pass`
		w.system.SetPasswordPolicy("awkward", func() (string, error) { return awkward, nil })
		w.write("config", data{"password_policy": "awkward"})
		w.write("roles/reader", data{"username_template": "{{.DisplayName}}+{{.TokenID}}@example.com\n"})
		l = w.issue(readerPath, nil)
		require.Equal(w.t, keepitsim.Credentials{Name: "approle-app+" + l.text("token_id") + "@example.com", Password: awkward}, l.credentials())
		w.requireExactlyTheLeased()
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()
	})
}

func TestTextStaysText(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for _, descr := range []string{"</descr><acl>MasterAdmin</acl><descr>", "{{.RoleName}} %s", "a & b\n\tnæste 日本", strings.Repeat("é", 127)} {
			token := w.token(w.issue(readerPath, data{"descr": descr}).name())
			require.Equal(w.t, marker.In(token.Descr).String()+" "+descr, token.Descr)
			require.Equal(w.t, readerACL, token.ACL)
		}
		w.refused(w.tryRead(readerPath, data{"descr": strings.Repeat("é", 128)}), http.StatusBadRequest, "at most 255 bytes")
	})
}

func TestARequestCanOnlyNarrowItsRole(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"allowed_acls": "Audit", "ttl": "10m"})
		l := w.issue(readerPath, data{"acl": "audit", "lifetime": "20m", "ttl": "1m", "singleuse": "true"})
		token := w.token(l.name())
		require.Equal(w.t, []any{"Audit", "PT20M", true, time.Minute, false, ""},
			[]any{token.ACL, token.Lifetime, token.SingleUse, l.secret.TTL, l.secret.Renewable, l.warnings})

		l = w.issue(readerPath, data{"lifetime": "2h", "expires": "2001-01-01T00:00:00Z", "ttl": "11m"})
		require.Equal(w.t, "PT1H", w.token(l.name()).Lifetime)
		require.Equal(w.t, 10*time.Minute, l.secret.TTL)
		for _, field := range []string{"lifetime", "expires", "ttl"} {
			require.Contains(w.t, l.warnings, field+" is capped")
		}

		w.write("roles/reader", data{"singleuse": true})
		w.refused(w.tryRead(readerPath, data{"acl": "MasterAdmin"}), http.StatusBadRequest, "does not grant")
		w.refused(w.tryRead(readerPath, data{"singleuse": false}), http.StatusBadRequest, "only single-use")
		w.refused(w.tryRead(readerPath, data{"primary": true}), http.StatusBadRequest, "unknown field")
		w.refused(w.tryRead(readerPath, data{"expires": "2000-01-01T00:00:09Z"}), http.StatusBadRequest, "the least is 10s")
		require.Equal(w.t, 2, w.sim.Calls(keepitsim.OpCreate))
	})
}

func TestExpiresIsSentWhenItIsTheLimit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sent := w.lastCreate()
		l := w.issue(readerPath, data{"expires": "2000-01-01T01:30:00+01:00"})
		require.Contains(w.t, sent(), "<expires>2000-01-01T00:30:00Z</expires>")
		require.NotContains(w.t, sent(), "lifetime")
		require.Equal(w.t, 30*time.Minute-2*time.Second, l.secret.MaxTTL)
	})
}

func TestTheLeaseCountsFromWhenTheRequestWasSent(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.sim.SetLatency(7 * time.Second)
		require.Equal(w.t, time.Hour-9*time.Second, w.issue(readerPath, nil).secret.MaxTTL)

		w.refused(w.tryRead(readerPath, data{"lifetime": "10s"}), http.StatusBadGateway, "nearly over")
	})
}

func TestARoleCanIssueInASubaccount(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sub := w.sim.AddSubaccount()
		w.write("roles/reader", data{"account_id": sub})
		l := w.issue(readerPath, nil)
		require.Equal(w.t, sub, w.token(l.name()).Account)
		w.delete("roles/reader")
		w.must(w.revoke(l))
		require.Empty(w.t, w.marked())
	})
}

func TestErrorsSayWhatToDoAndAreNever403(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.SetSwitches(switches{OnlyLoginCreates: true})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "create a token", "HTTP 403", "Primary credentials required", "write a login's name")
		w.configure(w.sim.Login(), nil)
		w.issue(readerPath, nil)

		w.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: 409})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "HTTP 409", "username_template")
		w.sim.EditToken(w.sim.Login().Name, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "HTTP 401", "write working ones to config")
		require.Zero(w.t, w.status().Owed, "a refused create needs no clean-up")
	})
}

func TestARejectedRootIsNotTriedInALoop(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.EditToken(w.sim.Root().Name, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
		for range 600 {
			w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
			time.Sleep(time.Second)
		}
		require.LessOrEqual(w.t, w.sim.FailedSignIns(), 8)
		w.write("config", data{"password": "changed-at-keepit"})
		w.requireServing()
	})
}

func TestSteadyStateCosts(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"ttl": "10m", "max_tokens": 100})
		w.issue(readerPath, nil)
		time.Sleep(time.Minute)

		w.faults.follow(nil)
		w.issue(readerPath, nil)
		require.Equal(w.t, []string{opGet, opPut, opCreate, opPut}, w.faults.ops(), "the first in a while looks for the issuer id")

		w.faults.follow(nil)
		l := w.issue(readerPath, nil)
		require.Equal(w.t, []string{opPut, opCreate, opPut}, w.faults.ops())

		time.Sleep(time.Minute)
		w.faults.follow(nil)
		w.must(w.renew(l, 0))
		require.Equal(w.t, []string{opGet, opPut}, w.faults.ops())

		w.faults.follow(nil)
		w.must(w.revoke(l))
		require.Equal(w.t, []string{opGet, opDelete, opErase}, w.faults.ops())
	})
}

func TestRequestsDoNotWaitForTheLedgerToLoad(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		callsAfter := func(tokens int) []string {
			for range tokens {
				w.issue(readerPath, nil)
			}
			w.faults.always(opGet, storageFaults[0]) // The ledger cannot load in the background.
			w.restart()
			w.faults.follow(nil)
			w.issue(readerPath, nil)
			w.must(w.revoke(w.leases.all()[0]))
			return w.faults.ops()
		}
		require.ElementsMatch(w.t, callsAfter(2), callsAfter(50))
	})
}

func TestMaxTokensIsExactUnderLoadAndAcrossARestart(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"max_tokens": 7})
		w.write("roles/other", data{"acl": readerACL})
		w.sim.SetLatency(50 * time.Millisecond)
		together(40, func(int) {
			if l, r := w.tryIssue(readerPath, nil); l == nil && r.status != http.StatusTooManyRequests {
				w.t.Errorf("status %d: %s", r.status, r.err)
			}
		})
		require.Len(w.t, w.marked(), 7)

		w.faults.always(opGet, storageFaults[0]) // The ledger cannot load in the background.
		w.restart()
		w.faults.follow(nil)
		w.refused(w.tryRead(readerPath, nil), http.StatusTooManyRequests, "max_tokens of 7")
		w.issue("creds/other", nil)
		w.must(w.revoke(w.leases.all()[0]))
		w.issue(readerPath, nil)
		w.refused(w.tryRead(readerPath, nil), http.StatusTooManyRequests)

		time.Sleep(time.Hour + 2*time.Second) // Expired tokens do not count, revoked or not.
		w.issue(readerPath, nil)
	})
}

func TestATokenWhoseReplyWasLostCountsTowardsMaxTokens(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"max_tokens": 1})
		w.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Cut})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "deleted within minutes")
		w.refused(w.tryRead(readerPath, nil), http.StatusTooManyRequests)
		w.pass(time.Minute)
		w.issue(readerPath, nil)
	})
}
