package mounttest

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// This file has what must hold at the end of each history, once Keepit is well again.

func (m *model) settle() {
	m.mendKeepit()
	m.removeCopies(true)
	m.requireServesAgain()
	m.pass(2 * time.Minute)
	// A change of password that lands only now may have the root rejected again.
	for waited := 0; !m.status().Accepted; waited++ {
		require.Less(m.t, waited, 5, "the mount is locked out")
		m.pass(time.Minute)
	}
	m.write("config", data{"rotation_period": 0, "allowed_acls": ""})
	// Leases of a history last ten minutes at most. These stay, and any other ends.
	for _, l := range m.leases.live() {
		m.world.renew(l, 2*time.Hour)
	}
	m.pass(settling + 2*time.Minute)
	// End on a minute in which no lease ran out: a revocation may need its retry.
	for live := -1; live != len(m.leases.live()); m.pass(time.Minute) {
		live = len(m.leases.live())
	}
	m.forgetWhatNothingCanSettle()
	m.requireExactlyTheLeased()
	stillTrue := []string{wentOutUnchecked}
	if m.switches.ClockAhead != m.switches.ClockBehind {
		stillTrue = append(stillTrue, "Keepit's clock is")
	}
	if m.switches.UpdateRestartsLifetime {
		// A token that was taken over while the trial could not tell is not rotated once it can.
		stillTrue = append(stillTrue, "a change of password starts a token's lifetime again")
	}
	if m.refusedCreates >= 2 {
		// Two refusals in a row stand until that role and account are tried again.
		stillTrue = append(stillTrue, "could not create a token at Keepit: HTTP 40", "could not create a token at Keepit: HTTP 200")
	}
	m.requireCleanStatus(stillTrue...)
	m.requireQuiet()
	m.requireOthersTokensUnchanged()
	m.requireRightPasswords()

	m.write("roles/reader", data{"acl": readerACL})
	m.requireServing()
	m.requireNoLockOut(m.blindSpots, m.landings...)
	m.seen["wrong passwords"] += m.sim.FailedSignIns()
	m.requireNoLeak()
}

// noteRefusal keeps what a fault allows the mount to wait for.
func (m *model) noteRefusal(f fault, s step) {
	refusals := []keepitsim.FaultKind{keepitsim.Echo, keepitsim.ErrorUnder200, keepitsim.ForbiddenUnder200}
	isRejection := f.keepit.Status == http.StatusUnauthorized || f.keepit.Status == http.StatusForbidden
	if s.op == opCreate && (isRejection || slices.Contains(refusals, f.keepit.Kind)) {
		m.refusedCreates++
	}
	// A sign-in that fails in another way amid rejections may have been one more
	// wrong password. It uses up the try that the engine keeps for after a brief spell.
	if f.name != "" && s.op == opWhoAmI && time.Now().Before(m.rejectsUntil) {
		m.rejections++
	}
	switch f.keepit.Status {
	case http.StatusTooManyRequests:
		seconds, _ := strconv.Atoi(f.keepit.RetryAfter) // Without one, there is no wait.
		m.askedToWaitUntil = time.Now().Add(time.Duration(seconds) * time.Second)
	case http.StatusUnauthorized:
		m.rejections++
		if s.op == opWhoAmI {
			m.strayRejections++
		}
	}
	// To a sign-in, which needs no rights, "Forbidden" is a rejection under any status.
	if s.op == opWhoAmI && f.keepit.Kind == keepitsim.ForbiddenUnder200 {
		m.rejections++
		m.strayRejections++
	}
}

// requireServesAgain requires that the next request works after an outage, and one in good time after rejections.
func (m *model) requireServesAgain() {
	time.Sleep(time.Until(m.askedToWaitUntil))
	l, r := m.tryIssue(readerPath, data{"ttl": "1m"})
	if r.status == http.StatusTooManyRequests && m.storedConfig().RateLimit > 0 && strings.Contains(r.err, "rate_limit") {
		// The deletes of a trial that has just ended can fill a low rate_limit for some seconds.
		m.seen["waits for the rate limit"]++
		time.Sleep(10 * time.Second)
		l, r = m.tryIssue(readerPath, data{"ttl": "1m"})
	}
	if l == nil {
		var allowed time.Duration
		switch {
		case m.rejections > 1 || m.sim.FailedSignInsOf(m.storedConfig().Username) > 0:
			allowed = afterLongRejection
		case m.rejections == 1:
			allowed = afterBriefRejection
		}
		require.Positive(m.t, allowed, "Keepit is well again, and the next request fails: %s", r.err)
		m.seen["waits after rejections"]++
		m.pass(allowed)
		l, r = m.tryIssue(readerPath, data{"ttl": "1m"})
		require.NotNil(m.t, l, "Keepit has been well for %s, and a request fails: %s", allowed, r.err)
	}
}

// watcher is what the engine's memory of the second customer's listings depends on.
type watcher struct {
	process       *process
	root, account string
}

func (m *model) watcher() watcher {
	return watcher{process: m.process, root: m.storedConfig().Username, account: m.customers[1]}
}

// forgetWhatNothingCanSettle is an operator who deletes the records that stay until their expiry: those in a
// deleted account, and those in an account whose listing is empty and has never been seen to show API tokens.
// Their tokens must be gone all the same, which the next check shows.
func (m *model) forgetWhatNothingCanSettle() {
	listed := as[struct {
		Records map[string]struct {
			State   string `json:"state"`
			Account string `json:"account_id"`
		} `json:"key_info"`
	}](m.world, m.must(m.try(logical.ListOperation, "tokens/", nil)))
	for id, record := range listed.Records {
		account := record.Account
		isEmpty := !slices.ContainsFunc(m.sim.Tokens(), func(t keepitsim.Token) bool { return t.Account == account && !t.Primary })
		switch {
		case record.State == "out_of_reach":
			require.Contains(m.t, m.deletedAccounts, account, "an account that is listed is taken as out of reach")
		case account == m.customers[1] && isEmpty && m.sawTokens != m.watcher():
			m.seen["unprovable records"]++
		default:
			continue
		}
		m.must(m.try(logical.DeleteOperation, "tokens/"+id, data{"force": true}))
	}
}

// requireQuiet requires that a settled mount calls Keepit only to rotate a static role, or to look up its token's expiry.
func (m *model) requireQuiet() {
	before, updates := m.sim.TotalCalls(), m.sim.Calls(keepitsim.OpUpdate)
	listings := m.sim.Calls(keepitsim.OpList)
	leases := len(m.leases.all())
	m.pass(2 * time.Minute)
	const forARotation, forARevocation = 5, 3
	allowed := forARotation*(m.sim.Calls(keepitsim.OpUpdate)-updates) + forARevocation*(leases-len(m.leases.all()))
	lookUps := min(m.sim.Calls(keepitsim.OpList)-listings, len(m.list("static-roles/", nil)))
	require.LessOrEqual(m.t, m.sim.TotalCalls()-before, allowed+lookUps, "calls to Keepit that nobody asked for")
}

func (m *model) requireOthersTokensUnchanged() {
	for _, token := range m.foreign {
		require.Equal(m.t, token, m.token(token.Name), "someone else's token was changed")
	}
	require.Equal(m.t, m.siem.End(), m.token(m.siem.Name).End())
	// Where the probe of an update failed, a rotation goes ahead and says so.
	warned := m.switches.UpdateRestartsLifetime && strings.Contains(m.public.String(), "the token's life may be lengthened")
	if !m.switches.SlidingLifetime && !warned {
		require.Equal(m.t, m.siemEnds, m.sim.EndOf(m.siem), "a static token's life was changed")
	}
}

// requireRightPasswords requires that Vault has the passwords that Keepit has, and changed none unasked.
func (m *model) requireRightPasswords() {
	m.sim.ForgetSignIns()
	if m.storedConfig().Password != m.firstRoot.Password {
		require.True(m.t, m.rootMayRotate, "the root was rotated unasked")
		require.False(m.t, m.sim.Accepts(m.firstRoot), "the first root outlives its rotation")
	}
	if slices.Contains(m.list("static-roles/", nil), "siem") {
		require.True(m.t, m.sim.Accepts(m.read("static-creds/siem").credentials()))
	}
	if m.manual.Name == "" {
		return
	}
	// Two sign-ins that are rejected while the root is accepted look just like a password that someone has changed.
	require.True(m.t, m.sim.Accepts(m.manual) || m.strayRejections >= 2, "a password that was right has been changed")
	require.True(m.t, m.sim.Accepts(m.read("static-creds/manual").credentials()))
}
