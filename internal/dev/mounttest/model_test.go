package mounttest

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

var histories = flag.Int("histories", 1000, "how many histories TestModel runs")

// history is a made-up life of a mount.
type history struct {
	Switches  switches
	LoginRoot bool
	// ManualRole adds a static role that nobody asks to rotate.
	ManualRole bool
	Moves      []move
}

// move is one thing that happens. A and B choose among its variants.
type move struct {
	Kind   string
	A, B   int
	Faults []plannedFault
}

// plannedFault strikes at one step of a move. Pick chooses among that step's faults.
type plannedFault struct{ Step, Pick int }

var moveKinds = map[string]func(*model, move){
	"issue": (*model).issue, "renew": (*model).renew, "revoke": (*model).revoke, "end": (*model).end,
	"write role": (*model).writeRole, "delete role": (*model).deleteRole, "config": (*model).changeConfig,
	"rotate root": (*model).rotateRoot, "static": (*model).static, "tidy": (*model).tidy,
	"time": (*model).wait, "restart": (*model).restart, "outage": (*model).outage, "lose lease": (*model).loseLease,
	"taint": (*model).taint, "move storage": (*model).moveStorage, "teardown": (*model).teardown,
	"rename": (*model).rename, "copy": (*model).copyDescr, "hide": (*model).hide, "break account": (*model).breakAccount,
	"new root": (*model).newRoot, "landed write": (*model).landedWrite,
	"older copy": (*model).copyToOlder, "delete account": (*model).deleteAccount, "reject": (*model).rejectBriefly,
	"crowd": (*model).crowd, "revoke tokens": (*model).revokeTokens, "read manual": (*model).readManual,
}

var historyGenerator = rapid.Custom(func(t *rapid.T) history {
	kinds := append([]string{"issue", "issue", "issue", "issue", "issue", "revoke", "static", "rotate root", "renew", "time", "rename"}, slices.Sorted(maps.Keys(moveKinds))...)
	faults := rapid.Custom(func(t *rapid.T) plannedFault {
		return plannedFault{rapid.IntRange(0, 24).Draw(t, "step"), rapid.IntRange(0, len(keepitFaults)-1).Draw(t, "pick")}
	})
	moves := rapid.Custom(func(t *rapid.T) move {
		return move{
			Kind: rapid.SampledFrom(kinds).Draw(t, "kind"), A: rapid.IntRange(0, 11).Draw(t, "a"), B: rapid.IntRange(0, 11).Draw(t, "b"),
			Faults: rapid.SliceOfN(faults, 0, 3).Draw(t, "faults"),
		}
	})
	on := func(name string) bool { return rapid.Bool().Draw(t, name) }
	upTo := func(name string, d time.Duration) time.Duration {
		return rapid.SampledFrom([]time.Duration{0, d}).Draw(t, name)
	}
	// These are the switches under which the engine promises everything.
	h := history{
		Switches: switches{
			CascadeDelete: on("cascade"), RejectWith403: on("403"), PlainTextErrors: on("text"), NoRoleList: on("no roles"),
			ListKeepsExpired: on("keeps"), DeleteFailsAfterExpiry: on("expired"), UpdateClearsLifetime: on("clears"),
			ListACLSuffix: on("suffix"), ListHidesEACL: on("no eacl"), OddEACL: on("odd eacl"), RoleListHidesRights: on("no rights"),
			ErrorsUnder200: on("200"), DeleteGoneIs400: on("400"), ListHidesExpires: on("no expires"), HideClosedConnectors: on("hides"),
			RefuseWith401: on("401"), ListEmptyEACL: on("empty eacl"), SlidingLifetime: on("slides"), UpdateRestartsLifetime: on("restarts"),
			Lag: upTo("lag", 3*time.Second), LagHitsChanges: on("lag hits changes"), ClockAhead: upTo("ahead", 30*time.Second), ClockBehind: upTo("behind", 45*time.Second),
			RememberSignIns: upTo("remembers", 5*time.Minute), PartnerRoot: on("partner"), DeletedAccountIs404: on("deleted is 404"),
		},
		LoginRoot: on("login"), ManualRole: on("manual"), Moves: rapid.SliceOfN(moves, 8, 40).Draw(t, "moves"),
	}
	// With both, no listing tells a token that has expired from one that works.
	h.Switches.ListHidesExpires = h.Switches.ListHidesExpires && !h.Switches.ListKeepsExpired
	return h
})

// TestModel checks that, whatever happens, Keepit ends up with exactly the
// tokens of live leases, and that no one else's token is touched.
func TestModel(t *testing.T) {
	if testing.Short() {
		*histories = min(*histories, 200)
	}
	checks := flag.Lookup("rapid.checks").Value
	defer func(usual string) { require.NoError(t, checks.Set(usual)) }(checks.String())
	require.NoError(t, checks.Set(strconv.Itoa(*histories)))

	seen := map[string]int{}
	var first string
	defer func() {
		if first != "" {
			t.Log("the first failure:", first)
		}
	}()
	rapid.Check(t, func(t *rapid.T) {
		h := historyGenerator.Draw(t, "history")
		rapid.SyncTest(t, func(t *rapid.T) { h.play(remembering{t, &first}, "", seen) })
	})
	t.Logf("over %d histories: %v", seen["histories"], seen)
	if *histories >= 1000 {
		for _, kind := range []string{
			"issued", "renewed", "revoked", "root rotations", "static reads", "faults", "deaths", "taints", "moves", "teardowns",
			"renames", "copies", "hidden listings", "broken accounts", "new roots", "landed writes", "wrong passwords",
			"older copies", "leases in deleted accounts", "brief rejections", "crowds", "tokens revoked at once", "manual reads",
		} {
			require.Positive(t, seen[kind], "the histories had no %s", kind)
		}
	}
}

// remembering keeps the first failure, which rapid drops if goroutines take
// their turns in another order when it plays the history again.
type remembering struct {
	*rapid.T
	first *string
}

func (r remembering) Errorf(format string, args ...any) {
	*r.first = cmp.Or(*r.first, fmt.Sprintf(format, args...))
	r.T.Errorf(format, args...)
}

func TestModelFailsWithoutEitherSafeguard(t *testing.T) {
	for _, removed := range []safeguard{theSweep, theFirstWrite} {
		t.Run(string(removed), func(t *testing.T) {
			const leak = "the tokens at Keepit are not those of the live leases"
			failure, seed := "", 0
			for ; seed < 1000 && !strings.Contains(failure, leak); seed++ {
				h := historyGenerator.Example(seed)
				synctest.Test(t, func(*testing.T) {
					failure = failureOf(func(t tester) { h.play(t, removed, map[string]int{}) })
				})
			}
			require.Contains(t, failure, leak)
			t.Logf("without %s, history %d leaves a token behind", removed, seed)
		})
	}
}

// model is a world together with what must be true of it.
type model struct {
	*world
	seen      map[string]int
	foreign   []keepitsim.Token
	firstRoot keepitsim.Credentials
	late      int // creates that land late
	siem      keepitsim.Token
	siemEnds  time.Time
	switches  switches
	// The first customer has an API token of its own. The second has only the mount's.
	customers []string
	// copies has, by name, the lease whose description each has.
	copies map[string]*heldLease
	// hidden is set once a listing has left tokens out.
	hidden bool
	// blindSpots and landings are those of requireNoLockOut.
	blindSpots int
	landings   []time.Time

	rootACL string
	// sawTokens is who last read a token back in the second customer's account.
	sawTokens watcher
	// manual is the password of the static role that nobody asks to rotate, if there is one.
	manual keepitsim.Credentials
	// rootMayRotate is set once someone has asked for that.
	rootMayRotate   bool
	deletedAccounts []string
	// rejection is the fault of every call until rejectsUntil.
	rejection    fault
	rejectsUntil time.Time
	// rejections counts the spells of rejection and the stray 401s, and strayRejections those of them to a sign-in.
	rejections, strayRejections int
	refusedCreates              int
	// askedToWaitUntil is the end of the last Retry-After.
	askedToWaitUntil time.Time
}

func (h history) play(t tester, without safeguard, seen map[string]int) {
	m := &model{world: newWorld(t, h.Switches), seen: seen, switches: h.Switches, copies: map[string]*heldLease{}}
	defer m.stop()
	m.without = without
	seen["histories"]++
	m.setUp(h)
	for _, mv := range h.Moves {
		m.makeMove(mv)
	}
	m.settle()
}

func (m *model) setUp(h history) {
	m.sim.AddToken(keepitsim.Token{Descr: "vault:aaaaaaaa:bbbbbbbbbbbbbb another mount's", ACL: readerACL})
	m.customers = []string{m.sim.AddSubaccount(), m.sim.AddSubaccount()}
	m.sim.AddToken(keepitsim.Token{Account: m.customers[0]})
	root := m.sim.Root()
	if h.LoginRoot {
		root = m.sim.Login()
	}
	m.foreign = slices.DeleteFunc(m.sim.Tokens(), func(t keepitsim.Token) bool { return t.Name == root.Name })
	m.siem = m.sim.AddToken(keepitsim.Token{ACL: "Audit", Lifetime: "PT9000H"})
	m.siemEnds = m.sim.EndOf(m.siem)
	m.sim.AddConnector("", "Mail")
	m.firstRoot = root
	m.rootACL = m.token(root.Name).ACL
	m.configure(root, nil)
	m.write("roles/reader", data{"acl": "Audit"})
	if h.ManualRole {
		m.manual = m.sim.AddToken(keepitsim.Token{}).Credentials()
		m.write("static-roles/manual", data{"username": m.manual.Name, "password": m.manual.Password, "skip_import_rotation": true})
	}
	m.write("roles/a", data{"acl": readerACL, "ttl": "10m", "lifetime": "24h", "allowed_account_ids": "*"})
	m.write("roles/b", data{"acl": "Audit", "ttl": "5m", "credential_mode": "assigned", "max_tokens": 2, "connectors": "Mail"})
}

// makeMove makes one move, after which every live lease must have its token.
func (m *model) makeMove(mv move) {
	before := m.process
	m.plan(mv.Faults)
	moveKinds[mv.Kind](m, mv)
	m.calm()
	if m.process != before && m.sim.FailedSignIns() > 0 {
		m.blindSpots++
	}
	for _, l := range m.leases.live() {
		require.True(m.t, m.exists(l.name()), "after %+v, a live lease holds a dead token", mv)
	}
}

func (m *model) plan(faults []plannedFault) {
	m.faults.follow(func(n int, s step) (f fault) {
		for _, planned := range faults {
			if planned.Step == n {
				f = s.faults()[planned.Pick%len(s.faults())]
				m.seen["faults"]++
			}
		}
		if f.name == "" && !s.storage && time.Now().Before(m.rejectsUntil) {
			f = m.rejection
			if s.op == opCreate {
				m.refusedCreates++
			}
		} else {
			m.noteRefusal(f, s)
		}
		if f.landsLater() {
			m.landings = append(m.landings, time.Now().Add(f.keepit.Delay))
			if s.op == opCreate {
				m.late++
			}
		}
		if f.name != "" && s.op == opWhoAmI {
			m.blindSpots++
		}
		if f.dies {
			m.seen["deaths"]++
		}
		return f
	})
}

// calm ends a move's faults. Work that it left in the background may have met a deadly one.
func (m *model) calm() {
	synctest.Wait()
	if m.faults.follow(nil); m.process.dead.Load() {
		m.world.restart()
	}
}

func pick[T any](n int, among ...T) T { return among[n%len(among)] }

func (m *model) someLease(n int) *heldLease {
	if live := m.leases.live(); len(live) > 0 {
		return pick(n, live...)
	}
	return nil
}

func (m *model) count(kind string, r reply) bool {
	if r.ok() {
		m.seen[kind]++
	}
	return r.ok()
}

func (m *model) issue(mv move) {
	name := pick(mv.A, "a", "b")
	asked := pick(mv.B, nil, nil, data{"lifetime": "90s"}, data{"ttl": "30s"}, data{"acl": "Audit"},
		data{"expires": time.Now().Add(3 * time.Hour).Format(time.RFC3339)})
	account := pick(mv.A, "", "", "/"+m.customers[0], "", "/"+m.customers[1], "")
	l, r := m.tryIssue("creds/"+name+account, asked)
	if !m.count("issued", r) {
		return
	}
	stored, err := store.NewRoles(m.storage).Find(m.process.ctx, name)
	require.NoError(m.t, err)
	token := m.token(l.name())
	if token.Account == m.customers[1] && r.warnings == "" {
		m.sawTokens = m.watcher()
	}
	require.Contains(m.t, stored.ACLs(), token.ACL)
	require.NoError(m.t, new(m.storedConfig()).CheckAllowed(token.ACL))
	require.False(m.t, token.End().IsZero() || m.sim.EndOf(token).Before(l.issuedAt.Add(l.secret.MaxTTL+time.Second)), "the lease could outlive its token")
	// A lost token that no listing shows gives its place up too.
	if stored.MaxTokens > 0 && !m.hidden {
		others := slices.DeleteFunc(m.sim.Tokens(), func(t keepitsim.Token) bool {
			return !strings.Contains(t.Descr, " role "+name+" ") || m.copies[t.Name] != nil
		})
		// A token that arrives after its place was given away is the sweep's, and nobody has its password.
		require.LessOrEqual(m.t, len(others), stored.MaxTokens+m.late)
	}
}

func (m *model) renew(mv move) {
	if l := m.someLease(mv.A); l != nil {
		m.count("renewed", m.world.renew(l, pick(mv.B, 0, time.Minute, 10*time.Minute)))
	}
}

func (m *model) revoke(mv move) {
	if l := m.someLease(mv.A); l != nil && m.count("revoked", m.world.revoke(l)) {
		require.False(m.t, m.exists(l.name()) && time.Since(l.issuedAt) > time.Minute, "revoked, and not gone")
		require.False(m.t, m.exists(l.name()) && m.switches.Lag == 0, "revoked, and not gone")
	}
}

// end ends a token behind its lease's back, through Vault or at Keepit.
func (m *model) end(mv move) {
	l := m.someLease(mv.A)
	if l == nil {
		return
	}
	if mv.B%2 == 0 {
		m.sim.RemoveToken(l.name())
	} else if m.try(logical.DeleteOperation, "tokens/"+l.text("token_id"), nil).ok() {
		require.False(m.t, m.exists(l.name()) && (m.switches.Lag == 0 || time.Since(l.issuedAt) > time.Minute), "ended, and not gone")
		require.False(m.t, m.world.renew(l, 0).ok(), "the lease of an ended token was renewed")
	}
	l.endsAt = time.Now()
}

// loseLease is vault lease revoke -force, or Vault giving up.
func (m *model) loseLease(mv move) {
	if l := m.someLease(mv.A); l != nil {
		m.leases.remove(l)
	}
}

func (m *model) writeRole(mv move) {
	fields := pick(mv.B, data{"acl": "Audit"}, data{"acl": readerACL, "allowed_acls": "Audit"}, data{"acl": readerACL, "max_ttl": "20m"},
		data{"acl": "Audit", "max_tokens": 1}, data{"acl": readerACL, "credential_mode": "assigned"}, data{"acl": readerACL, "lifetime": "P1Y"})
	fields["ttl"], fields["allowed_account_ids"] = "8m", "*"
	m.tryWrite("roles/"+pick(mv.A, "a", "b"), fields)
}

func (m *model) deleteRole(mv move) {
	m.try(logical.DeleteOperation, "roles/"+pick(mv.A, "a", "b"), nil)
}

func (m *model) changeConfig(mv move) {
	if mv.B%4 == 0 && len(m.leases.live()) > 0 && time.Until(m.leases.live()[0].endsAt) > time.Minute {
		require.False(m.t, m.try(logical.DeleteOperation, "config", nil).ok(), "the config was deleted under a live token")
		return
	}
	fields := pick(mv.A, data{"rate_limit": 2}, data{"rate_limit": 0}, data{"request_timeout": "5s"}, data{"allowed_acls": "Audit"},
		data{"allowed_acls": ""}, data{"rotation_period": "3m"}, data{"rotation_period": "", "verify_connection": false})
	m.rootMayRotate = m.rootMayRotate || fields["rotation_period"] == "3m"
	m.tryWrite("config", fields)
}

func (m *model) rotateRoot(move) {
	m.rootMayRotate = true
	m.count("root rotations", m.tryWrite("config/rotate-root", nil))
}

func (m *model) static(mv move) {
	if mv.A%2 == 0 {
		m.tryWrite("static-roles/siem", data{"username": m.siem.Name, "rotation_period": pick(mv.B, "2m", "24h")})
	} else {
		m.tryWrite("rotate-role/siem", nil)
	}
	if r := m.tryRead("static-creds/siem", nil); m.count("static reads", r) {
		require.True(m.t, m.sim.Accepts(r.credentials()), "static-creds returned a dead password: %s", r.warnings)
	}
}

func (m *model) readManual(move) {
	if m.manual.Name == "" {
		return
	}
	if r := m.tryRead("static-creds/manual", nil); m.count("manual reads", r) {
		require.True(m.t, m.sim.Accepts(r.credentials()), "static-creds returned a dead password: %s", r.warnings)
	}
}

// crowd asks for more tokens at once than the mount's rate_limit lets through in their time, and revokes one meanwhile.
func (m *model) crowd(mv move) {
	m.seen["crowds"]++
	m.calm() // Requests cannot be sent side by side while a fault may kill the process.
	m.tryWrite("config", data{"rate_limit": 1, "request_timeout": "5s"})
	m.sim.SetLatency(300 * time.Millisecond)
	revoked := m.someLease(mv.A)
	replies := make([]reply, 8)
	wrongBefore := m.sim.FailedSignIns()
	together(len(replies), func(i int) {
		time.Sleep(time.Duration(i) * time.Millisecond)
		if i == len(replies)-1 && revoked != nil {
			replies[i] = m.world.revoke(revoked)
		} else {
			_, replies[i] = m.tryIssue(readerPath, data{"ttl": "1m"})
		}
	})
	for _, r := range replies {
		require.Contains(m.t, []int{http.StatusOK, http.StatusTooManyRequests, http.StatusBadGateway}, r.status, r.err)
	}
	if m.sim.FailedSignIns() > wrongBefore {
		// Calls that are in flight together cannot learn from each other that the password has just changed.
		// Each is followed by a sign-in, and a blind spot excuses three.
		m.blindSpots += (2*len(replies) + 2) / 3
	}
	m.sim.SetLatency(0)
	if mv.B%3 > 0 {
		m.tryWrite("config", data{"rate_limit": 0, "request_timeout": "30s"})
	}
}

// revokeTokens ends tokens by a filter. The check after each move finds one that it should have left.
func (m *model) revokeTokens(mv move) {
	filter := pick(mv.A, data{"role": "a"}, data{"account_id": m.customers[0]}, data{"role": "b", "entity_id": "entity-1"},
		data{"all": true}, data{"entity_id": "another"})
	matching := slices.DeleteFunc(m.leases.live(), func(l *heldLease) bool {
		has := func(field, value string) bool { return filter[field] == nil || filter[field] == value }
		return !has("role", l.role) || !has("account_id", l.text("account_id")) || !has("entity_id", "entity-1")
	})
	isDry := mv.B%4 == 3
	filter["dry_run"] = isDry
	r := m.tryWrite("revoke-tokens", filter)
	for _, l := range matching {
		if r.ok() {
			require.Contains(m.t, r.data["token_ids"], l.text("token_id"))
		}
		if isDry {
			continue
		}
		if m.count("tokens revoked at once", r) {
			require.False(m.t, m.exists(l.name()) && (m.switches.Lag == 0 || time.Since(l.issuedAt) > time.Minute), "revoked, and not gone")
			require.False(m.t, m.world.renew(l, 0).ok(), "the lease of a revoked token was renewed")
		}
		l.endsAt = time.Now()
	}
}

func (m *model) tidy(move) {
	m.removeCopies(false)
	r := m.tryWrite("tidy", data{"dry_run": false, "safety_buffer": 0})
	if r.status == http.StatusOK && m.without == "" {
		require.Equal(m.t, "0", fmt.Sprint(r.data["orphaned_count"]), "a token had no record")
	}
}

func (m *model) wait(mv move) {
	m.pass(pick(mv.A, time.Minute, 5*time.Second, 3*time.Minute, 11*time.Minute))
}

func (m *model) restart(move) { m.world.restart() }

func (m *model) outage(mv move) { m.sim.SetDown(mv.A%3 == 1) }

// taint closes the mount for a while, as a failed disable or move does.
func (m *model) taint(mv move) {
	m.seen["taints"]++
	secrets := func() []string { return []string{m.token(m.siem.Name).Password, m.storedConfig().Username} }
	m.calm()
	time.Sleep(evidence.LateWindow) // What was sent before has landed.
	before := secrets()
	m.system.TaintedVal = true
	m.wait(mv)
	m.system.TaintedVal = false
	require.Equal(m.t, before, secrets(), "a tainted mount rotated")
}

// moveStorage has the plugin work on in a view that is no longer its mount's, and then reloads it.
func (m *model) moveStorage(mv move) {
	m.seen["moves"]++
	m.calm()
	m.read("status") // The plugin must have seen its issuer id.
	m.world.moveStorage()
	time.Sleep(time.Second)
	moved := m.snapshot()
	pick(mv.B, m.issue, m.revoke, m.rotateRoot, m.static, m.tidy, m.wait)(mv)
	require.Equal(m.t, moved, m.snapshot())
	m.world.restart()
}

// teardown is tried until it finishes. The operator then starts again with a new root.
func (m *model) teardown(move) {
	for tries := 0; !m.try(logical.DeleteOperation, "config", tearDown).ok(); tries++ {
		require.Less(m.t, tries, 20, "the teardown never finishes")
		m.calm()
		m.mendKeepit()
		time.Sleep(time.Minute)
		if tries == 15 {
			m.forgetWhatNothingCanSettle()
		}
	}
	m.seen["teardowns"]++
	m.calm()
	m.mendKeepit()
	for _, l := range m.leases.all() {
		require.False(m.t, m.exists(l.name()), "a leased token outlives the teardown")
		m.must(m.world.revoke(l))
	}
	m.firstRoot = m.sim.AddToken(keepitsim.Token{ACL: m.rootACL}).Credentials()
	m.configure(m.firstRoot, nil)
}
