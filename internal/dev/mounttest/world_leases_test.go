package mounttest

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
)

// vaultRetries is how often Vault tries a revocation before it gives up.
const vaultRetries = 6

// heldLease is what Vault keeps of a token that it handed out.
type heldLease struct {
	reply
	role             string
	issuedAt, endsAt time.Time
	revocations      int
}

func (l *heldLease) name() string { return l.text("username") }

// isLive is false from the first attempt to revoke the lease.
func (l *heldLease) isLive() bool { return l.revocations == 0 && time.Now().Before(l.endsAt) }

type leaseTable struct {
	mu   sync.Mutex
	held []*heldLease
}

func (t *leaseTable) all() []*heldLease {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.held)
}

func (t *leaseTable) live() []*heldLease {
	return slices.DeleteFunc(t.all(), func(l *heldLease) bool { return !l.isLive() })
}

func (t *leaseTable) remove(l *heldLease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.held = slices.DeleteFunc(t.held, func(other *heldLease) bool { return other == l })
}

// tryIssue reads credentials. The lease is nil if that fails.
func (w *world) tryIssue(path string, fields data) (*heldLease, reply) {
	r := w.tryRead(path, fields)
	if !r.ok() {
		return nil, r
	}
	role, _, _ := strings.Cut(strings.TrimPrefix(path, "creds/"), "/")
	l := &heldLease{reply: r, role: role, issuedAt: time.Now()}
	w.setTerms(l, r.secret, 0)
	w.leases.mu.Lock()
	defer w.leases.mu.Unlock()
	w.leases.held = append(w.leases.held, l)
	return l, r
}

func (w *world) issue(path string, fields data) *heldLease {
	w.t.Helper()
	l, r := w.tryIssue(path, fields)
	w.must(r)
	return l
}

// setTerms works the lease's end out with the code that Vault uses.
func (w *world) setTerms(l *heldLease, secret *logical.Secret, increment time.Duration) {
	ttl, _, err := framework.CalculateTTL(w.system, increment, secret.TTL, 0, secret.MaxTTL, 0, l.issuedAt)
	if err == nil {
		l.secret, l.endsAt = secret, time.Now().Add(ttl)
	}
}

func (w *world) renew(l *heldLease, increment time.Duration) reply {
	secret := *l.secret
	secret.IssueTime, secret.Increment = l.issuedAt, increment
	r := w.send(&logical.Request{Operation: logical.RenewOperation, Secret: &secret})
	if r.ok() {
		w.setTerms(l, r.secret, increment)
	}
	return r
}

func (w *world) revoke(l *heldLease) reply {
	l.revocations++
	r := w.send(&logical.Request{Operation: logical.RevokeOperation, Secret: l.secret, Data: l.data})
	if r.ok() || l.revocations >= vaultRetries {
		w.leases.remove(l)
	}
	return r
}

// periodic makes Vault's call of each minute.
func (w *world) periodic() {
	if w.without == theSweep {
		return
	}
	p, backend := w.process, w.backend
	w.send(&logical.Request{Operation: logical.RollbackOperation})
	if backend.AwaitBackground(p.ctx); p.dead.Load() && p == w.process {
		w.restart()
	}
}

// pass lets time go by. Each minute, ended leases are revoked and periodic runs.
func (w *world) pass(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); {
		time.Sleep(min(time.Until(end), time.Until(time.Now().Truncate(time.Minute).Add(time.Minute))))
		for _, l := range w.leases.all() {
			if !l.isLive() {
				w.revoke(l)
			}
		}
		if time.Now().Equal(time.Now().Truncate(time.Minute)) {
			w.periodic()
		}
	}
}

// requireExactlyTheLeased requires Keepit and the ledger to hold the tokens of
// live leases, and no other of this mount's.
func (w *world) requireExactlyTheLeased() {
	w.t.Helper()
	var names, ids []string
	for _, l := range w.leases.live() {
		require.True(w.t, w.sim.Accepts(l.credentials()), "a live lease holds a dead token")
		names, ids = append(names, l.name()), append(ids, l.text("token_id"))
	}
	require.ElementsMatch(w.t, names, w.marked(), "the tokens at Keepit are not those of the live leases")
	require.ElementsMatch(w.t, ids, w.list("tokens/", nil), "the ledger's records are not those of the live leases")
}

// requireServing requires the mount to issue and to revoke.
func (w *world) requireServing() {
	w.t.Helper()
	l := w.issue(readerPath, nil)
	if !w.sim.Accepts(l.credentials()) {
		time.Sleep(3 * time.Second) // The longest lag of any test.
	}
	require.True(w.t, w.sim.Accepts(l.credentials()))
	w.must(w.revoke(l))
	require.False(w.t, w.sim.Accepts(l.credentials()))
}
