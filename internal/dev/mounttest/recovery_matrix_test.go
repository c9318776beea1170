package mounttest

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
)

// The mount must serve again this soon after Keepit has stopped rejecting it.
const (
	briefRejection      = 10 * time.Second
	afterBriefRejection = 30 * time.Second
	afterLongRejection  = 5 * time.Minute
)

// misbehaviour is one way in which Keepit, or what stands in front of it, answers for a while.
type misbehaviour struct {
	name  string
	fault keepitsim.Fault
	// only is the one kind of call that it strikes. Empty is all.
	only string
	// rejects is set if it reads as Keepit's rejection of a password.
	rejects bool
	// asksToWait is how long its last answer tells the mount to stay away.
	asksToWait time.Duration
}

var misbehaviours = []misbehaviour{
	{name: "401", fault: keepitsim.Fault{Kind: keepitsim.Status, Status: 401}, rejects: true},
	{name: "403", fault: keepitsim.Fault{Kind: keepitsim.Status, Status: 403}, rejects: true},
	{name: "a 403 web page", fault: keepitsim.Fault{Kind: keepitsim.StatusPage, Status: 403}},
	{name: "a 200 web page", fault: keepitsim.Fault{Kind: keepitsim.HTML}},
	{name: "a gateway's 200", fault: keepitsim.Fault{Kind: keepitsim.GatewayText}},
	{
		name:       "429",
		fault:      keepitsim.Fault{Kind: keepitsim.Status, Status: 429, RetryAfter: "5"},
		asksToWait: 5 * time.Second,
	},
	{name: "500", fault: keepitsim.Fault{Kind: keepitsim.Status, Status: 500}},
	{name: "503", fault: keepitsim.Fault{Kind: keepitsim.Status, Status: 503}},
	{name: "a hang", fault: keepitsim.Fault{Kind: keepitsim.Hang}},
	{name: "slow calls", fault: keepitsim.Fault{Kind: keepitsim.Slow, Delay: 22 * time.Second}},
	{name: "slow listings", fault: keepitsim.Fault{Kind: keepitsim.Slow, Delay: 12 * time.Second}, only: opList},
}

func (m misbehaviour) isOnlySlow() bool { return m.fault.Kind == keepitsim.Slow }

// servesAfter returns how soon after its end every request must work.
func (m misbehaviour) servesAfter(lasted time.Duration) time.Duration {
	switch {
	case !m.rejects:
		return m.asksToWait
	case lasted < briefRejection:
		return afterBriefRejection
	}
	return afterLongRejection
}

// rootUse says what the mount's root is, and whether it and a static role fall due as the misbehaviour begins.
type rootUse struct {
	name             string
	isLogin, rotates bool
}

var rootUses = []rootUse{
	{name: "no rotation"},
	{name: "a token is replaced", rotates: true},
	{name: "a login is rotated", isLogin: true, rotates: true},
}

// recoveryCell is one cell of the matrix.
type recoveryCell struct {
	misbehaviour
	root  rootUse
	lasts time.Duration
	// begins is counted from the periodic call at which the rotations are due.
	begins time.Duration
}

// TestTheMountRecoversFromEachMisbehaviour holds the promises that the mount is
// well again when Keepit is, and that a Keepit which fails is asked less.
func TestTheMountRecoversFromEachMisbehaviour(t *testing.T) {
	for _, how := range misbehaviours {
		for _, root := range rootUses {
			for _, lasts := range []time.Duration{time.Second, time.Minute, 20 * time.Minute} {
				for _, begins := range beginnings(root, lasts) {
					cell := recoveryCell{misbehaviour: how, root: root, lasts: lasts, begins: begins}
					t.Run(fmt.Sprintf("%s/%s/for %s from %s", how.name, root.name, lasts, begins), func(t *testing.T) {
						t.Parallel()
						inMount(t, switches{}, func(w *world) { t.Log(cell.play(w)) })
					})
				}
			}
		}
	}
}

const (
	usualLatency   = 100 * time.Millisecond
	pollingPause   = 5 * time.Second
	revokingPause  = 20 * time.Second
	rotationPeriod = 30 * time.Minute
)

// beginnings has the misbehaviour strike at each of a rotation's first calls.
// Under -short it has one beginning, and the longest cells only where nothing rotates.
func beginnings(root rootUse, lasts time.Duration) (all []time.Duration) {
	switch isLong := lasts > time.Minute; {
	case testing.Short() && isLong && root.rotates:
		return nil
	case !root.rotates:
		return []time.Duration{0}
	case testing.Short() || isLong:
		return []time.Duration{usualLatency}
	}
	for call := range 12 {
		all = append(all, time.Duration(call)*usualLatency)
	}
	return all
}

// play returns what it measured.
func (c recoveryCell) play(w *world) string {
	mount := c.prepare(w)
	servesAfter := c.servesAfter(c.lasts)
	start := time.Now().Truncate(time.Minute).Add(2*time.Minute + c.begins)
	end := start.Add(c.lasts)
	callsMeanwhile := c.strike(w, start, end)

	users := startUsers(w, mount, start, end.Add(servesAfter+time.Minute))
	time.Sleep(time.Until(start.Add(-c.begins - time.Minute - time.Second)))
	callsBefore := w.sim.TotalCalls()
	time.Sleep(time.Minute)
	const newcomersCalls = 2 // It starts later.
	usualCallsAMinute := w.sim.TotalCalls() - callsBefore + newcomersCalls
	time.Sleep(time.Until(end.Add(servesAfter)))
	users.askOnceEach()
	users.wait()

	servedAfter := c.assertServed(w, users, end)
	assert.LessOrEqual(w.t, callsMeanwhile(), c.mostCalls(usualCallsAMinute), "calls to Keepit while it misbehaved")

	callsBefore = w.sim.TotalCalls()
	w.pass(time.Until(end.Add(servesAfter + 3*time.Minute)))
	for _, name := range users.revoked {
		require.False(w.t, w.exists(name), "the sweep has not finished a revocation within three minutes")
	}
	w.pass(evidence.LateWindow + 2*time.Minute) // The sweep looks that long for tokens whose create went unanswered.
	assert.LessOrEqual(w.t, w.sim.TotalCalls()-callsBefore, len(users.revoked)+100, "calls to Keepit afterwards")
	if c.isOnlySlow() && !c.slowsTheRootsChange() {
		w.requireCleanStatus()
	} else {
		w.requireCleanStatus(wentOutUnchecked)
	}
	w.requireExactlyTheLeased()
	c.requireRightPasswords(w, mount)
	w.requireNoLockOut(0)
	return fmt.Sprintf("the last failure began %s after the end; %d calls meanwhile, and %d in a usual minute",
		servedAfter, callsMeanwhile(), usualCallsAMinute)
}

// usedMount is what a cell's mount has before its users start.
type usedMount struct {
	root keepitsim.Credentials
	// manual is the password of a static role that never falls due, and timed the first of one that may.
	manual, timed keepitsim.Credentials
	leases        []*heldLease
}

// prepare returns two minutes before the rotations are due.
func (c recoveryCell) prepare(w *world) (mount usedMount) {
	mount.root = w.sim.Root()
	if c.root.isLogin {
		mount.root = w.sim.Login()
	}
	period := time.Duration(0)
	if c.root.rotates {
		period = rotationPeriod
	}
	w.configure(mount.root, data{"rotation_period": period.String()})
	w.write("roles/reader", data{"lifetime": "8h", "ttl": "4h"})
	w.write("roles/newcomer", data{"acl": "Audit", "lifetime": "8h"})
	w.write("static-roles/manual", data{"username": w.sim.AddToken(keepitsim.Token{}).Name})
	w.write("static-roles/timed", data{
		"username": w.sim.AddToken(keepitsim.Token{}).Name, "rotation_period": period.String(),
	})
	mount.manual = w.read("static-creds/manual").credentials()
	mount.timed = w.read("static-creds/timed").credentials()
	for range 10 + (c.lasts+afterLongRejection+3*time.Minute)/revokingPause {
		mount.leases = append(mount.leases, w.issue(readerPath, nil))
	}
	w.sim.SetLatency(usualLatency)
	time.Sleep(time.Until(time.Now().Truncate(time.Minute).Add(rotationPeriod - 2*time.Minute)))
	return mount
}

// strike has Keepit misbehave from start to end. It returns a count of the calls that arrived meanwhile.
func (c recoveryCell) strike(w *world, start, end time.Time) (calls func() int) {
	arrived := 0
	w.faults.follow(func(_ int, s step) fault {
		if s.storage || time.Now().Before(start) || !time.Now().Before(end) {
			return fault{}
		}
		arrived++
		if c.only != "" && s.op != c.only {
			return fault{}
		}
		return fault{name: c.name, keepit: c.fault}
	})
	return func() int {
		w.faults.mu.Lock()
		defer w.faults.mu.Unlock()
		return arrived
	}
}

// mostCalls bounds the calls that Keepit gets while it misbehaves.
func (c recoveryCell) mostCalls(usualAMinute int) int {
	// These are the requests and rotations that start together with the misbehaviour.
	const atTheStart = 12
	if c.rejects {
		// The root and two static roles each have three tries, and then one in two minutes.
		return atTheStart + 3*(3+int(c.lasts/(2*time.Minute)))
	}
	const forTheRotations = 30
	return atTheStart + forTheRotations + int(c.lasts.Minutes()*float64(usualAMinute))
}

// assertServed returns how long after end the last request began that failed.
func (c recoveryCell) assertServed(w *world, users *pollingUsers, end time.Time) (last time.Duration) {
	for _, o := range users.outcomes {
		after := o.began.Sub(end)
		if o.what == "revoke" {
			assert.LessOrEqual(w.t, o.took, 10*time.Second, "a revocation held up the server")
		}
		if o.ok() {
			continue
		}
		last = max(last, after)
		about := fmt.Sprintf("%s at %s from the end took %s: %d %s", o.what, after, o.took, o.status, o.err)
		require.Less(w.t, after, c.servesAfter(c.lasts)+c.lingersFor(o), about)
		require.Contains(w.t, []int{http.StatusTooManyRequests, http.StatusBadGateway}, o.status, about)
		require.True(w.t, c.mayFail(o, end), about)
	}
	return last
}

// lingersFor returns how long after the end a request may still be behind a call that Keepit has not answered.
// While the root's password is changed, all wait for one sign-in, and a revocation has only ten seconds for that.
func (c recoveryCell) lingersFor(o polled) time.Duration {
	leavesCallsOpen := c.fault.Kind == keepitsim.Hang || c.slowsTheRootsChange()
	if leavesCallsOpen && c.root.isLogin && o.what == "revoke" {
		return 30 * time.Second
	}
	return 0
}

// mayFail reports whether a request may fail during the misbehaviour.
func (c recoveryCell) mayFail(o polled, end time.Time) bool {
	// A slow Keepit answers within request_timeout, but not within a revocation's ten seconds.
	if !c.isOnlySlow() || o.what == "revoke" {
		return true
	}
	// Nor is there time to wait for the root's new password first. Its change takes three slow calls.
	changedBy := end.Add(-c.lasts + 3*(c.fault.Delay+usualLatency))
	return c.slowsTheRootsChange() && o.began.Before(changedBy)
}

func (c recoveryCell) slowsTheRootsChange() bool {
	return c.isOnlySlow() && c.only == "" && c.root.isLogin
}

func (c recoveryCell) requireRightPasswords(w *world, mount usedMount) {
	require.True(w.t, w.sim.Accepts(mount.manual), "a password that was right has been changed")
	require.Equal(w.t, mount.manual, w.read("static-creds/manual").credentials())
	require.True(w.t, w.sim.Accepts(w.read("static-creds/timed").credentials()))
	require.Equal(w.t, !c.root.rotates, w.sim.Accepts(mount.root), "whether the first root works")
	require.Equal(w.t, !c.root.rotates, w.sim.Accepts(mount.timed), "whether the first static password works")
}

// wentOutUnchecked is what status may go on saying of a token whose listing failed, as it stays true.
const wentOutUnchecked = "went out unchecked"

// requireCleanStatus requires that status and the metrics name no trouble, but in lines that have one of stillTrue.
func (w *world) requireCleanStatus(stillTrue ...string) {
	w.t.Helper()
	require.Empty(w.t, w.troubles(stillTrue), "status names a cause that has gone")
	require.Regexp(w.t, `root_rejected(\{.*\})? 0\n`, w.scrape())
}

func (w *world) troubles(stillTrue []string) (lines []string) {
	r := w.read("status")
	for line := range strings.Lines(r.warnings) {
		if !slices.ContainsFunc(stillTrue, func(words string) bool { return strings.Contains(line, words) }) {
			lines = append(lines, line)
		}
	}
	status := as[statusReply](w, r)
	for _, cause := range []string{status.KeepitError, status.RotationError, status.CleanUpError} {
		if cause != "" {
			lines = append(lines, cause)
		}
	}
	return lines
}

// pollingUsers are the clients of a mount, and the server's periodic call.
type pollingUsers struct {
	w       *world
	running sync.WaitGroup

	mu       sync.Mutex
	leases   []*heldLease
	outcomes []polled
	// revoked has the names of the tokens whose revocation was asked for.
	revoked []string
}

// polled is one request of a user, with its answer.
type polled struct {
	reply
	what  string
	began time.Time
	took  time.Duration
}

// startUsers has them poll until the time given. The first token of the role
// "newcomer", which has to be read back, is asked for at newcomerFrom.
func startUsers(w *world, mount usedMount, newcomerFrom, until time.Time) *pollingUsers {
	u := &pollingUsers{w: w, leases: mount.leases}
	every := func(pause time.Duration, from time.Time, ask func()) {
		u.running.Go(func() {
			time.Sleep(time.Until(from))
			for time.Now().Before(until) {
				ask()
				time.Sleep(pause - time.Since(from)%pause)
			}
		})
	}
	now := time.Now()
	every(pollingPause, now, func() { u.useToken(readerPath) })
	every(time.Minute, newcomerFrom, func() { u.useToken("creds/newcomer") })
	every(pollingPause, now, func() { u.read("static-creds/manual") })
	every(pollingPause, now, func() { u.read("static-creds/timed") })
	every(revokingPause, now, u.revokeAnOldLease)
	every(30*time.Second, now, func() { u.read("status") })
	every(time.Minute, now, func() { w.send(&logical.Request{Operation: logical.RollbackOperation}) })
	return u
}

func (u *pollingUsers) askOnceEach() {
	u.running.Go(func() { u.useToken(readerPath) })
	u.running.Go(func() { u.read("static-creds/manual") })
	u.running.Go(func() { u.read("static-creds/timed") })
	u.running.Go(u.revokeAnOldLease)
}

func (u *pollingUsers) wait() {
	u.running.Wait()
	u.w.backend.AwaitBackground(u.w.process.ctx)
}

func (u *pollingUsers) note(what string, began time.Time, r reply) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.outcomes = append(u.outcomes, polled{reply: r, what: what, began: began, took: time.Since(began)})
}

func (u *pollingUsers) read(path string) {
	began := time.Now()
	u.note(path, began, u.w.tryRead(path, nil))
}

func (u *pollingUsers) useToken(path string) {
	began := time.Now()
	l, r := u.w.tryIssue(path, nil)
	u.note(path, began, r)
	if l != nil {
		u.revoke(l)
	}
}

func (u *pollingUsers) revokeAnOldLease() {
	u.mu.Lock()
	l := u.leases[0]
	u.leases = u.leases[1:]
	u.mu.Unlock()
	u.revoke(l)
}

// revoke tries once, so that whatever is left is the sweep's.
func (u *pollingUsers) revoke(l *heldLease) {
	began := time.Now()
	r := u.w.revoke(l)
	u.w.leases.remove(l)
	u.note("revoke", began, r)
	assert.False(u.w.t, r.ok() && u.w.exists(l.name()), "revoked, and not gone")
	u.mu.Lock()
	defer u.mu.Unlock()
	u.revoked = append(u.revoked, l.name())
}

func TestWritingTheConfigEndsTheWaitAfterLongRejections(t *testing.T) {
	for _, how := range misbehaviours[:2] {
		for _, lasts := range []time.Duration{time.Minute, 21 * time.Minute} {
			inMount(t, switches{}, func(w *world) {
				end := time.Now().Add(lasts)
				recoveryCell{misbehaviour: how}.strike(w, time.Now(), end)
				for time.Now().Before(end) {
					w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
					w.pass(pollingPause)
				}
				w.configure(w.sim.Root(), nil)
				w.requireServing()
				w.requireCleanStatus()
			})
		}
	}
}
