package mounttest

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These moves of the model are what happens at Keepit, or to storage, behind the engine's back.

func (m *model) rename(mv move) {
	if l := m.someLease(mv.A); l != nil {
		m.seen["renames"]++
		name := fmt.Sprint("renamed-", m.seen["renames"])
		require.True(m.t, m.sim.RenameToken(l.name(), name))
		l.data["username"] = name
		pick(mv.B, func(move) {}, m.revoke, m.tidy, m.loseLease)(mv)
	}
}

// copyDescr gives someone else's token the marker of a leased one.
func (m *model) copyDescr(mv move) {
	time.Sleep(5 * time.Second)
	l := m.someLease(mv.A)
	if l == nil {
		return
	}
	m.seen["copies"]++
	account := l.text("account_id")
	copied := m.sim.AddToken(keepitsim.Token{Account: account, ACL: "MasterAdmin", Descr: strings.Fields(m.token(l.name()).Descr)[0]})
	m.copies[copied.Name] = l
	time.Sleep(m.switches.Lag)
	if r := m.try(logical.ListOperation, "unmanaged/", data{"account_id": account}); r.status == http.StatusOK && !m.hidden {
		require.Contains(m.t, r.data["keys"], copied.Name)
		require.False(m.t, l.isLive() && strings.Contains(fmt.Sprint(r.data["keys"]), l.name()), "a leased token is unmanaged")
	}
}

// removeCopies requires that they are untouched. One whose original has gone would be an orphan to tidy.
func (m *model) removeCopies(all bool) {
	for name, l := range m.copies {
		require.True(m.t, m.exists(name), "a token with a copied description was deleted")
		if all || !slices.Contains(m.leases.live(), l) {
			m.sim.RemoveToken(name)
			delete(m.copies, name)
		}
	}
}

// hide has listings leave API tokens out, everywhere or in the mount's own account, for one move or from now on.
func (m *model) hide(mv move) {
	isForOneMove := mv.A < 8
	if root, _ := m.sim.Token(m.storedConfig().Username); root.Primary {
		// No listing must have a login's API tokens. The engine takes an empty one as true of an account
		// that has shown some, unless it has seen other people's tokens vanish within the last hour.
		isForOneMove = true
		m.calm()
		if !m.try(logical.ListOperation, "unmanaged/", nil).ok() {
			return
		}
		m.plan(mv.Faults)
	}
	m.seen["hidden listings"]++
	s := m.switches
	s.ListHidesSecondary, m.hidden = mv.A%2 == 0, true
	m.sim.SetSwitches(s)
	m.sim.HideTokensIn("", mv.A%2 == 1)
	pick(mv.B, m.issue, m.revoke, m.tidy, m.wait, m.rename)(mv)
	if isForOneMove {
		m.sim.SetSwitches(m.switches)
		m.sim.HideTokensIn("", false)
	}
}

func (m *model) breakAccount(mv move) {
	m.seen["broken accounts"]++
	m.sim.BreakAccount(pick(mv.A, m.customers...), pick(mv.B, answers502, answersNothing, keepitsim.Fault{}))
}

// newRoot is an operator who gives the mount another token, and keeps the old one for something else.
func (m *model) newRoot(move) {
	next, old := m.sim.AddToken(keepitsim.Token{ACL: m.rootACL}), m.storedConfig().Username
	time.Sleep(m.switches.Lag)
	m.tryWrite("config", configFor(next.Credentials(), nil))
	if m.storedConfig().Username != next.Name {
		m.sim.RemoveToken(next.Name)
		return
	}
	m.seen["new roots"]++
	m.firstRoot = next.Credentials()
	m.sim.EditToken(old, func(t *keepitsim.Token) { t.Descr = "a former root" })
}

// landedWrite has a write fail and land, and then asks for less than it wrote.
func (m *model) landedWrite(mv move) {
	m.seen["landed writes"]++
	m.faults.once(opPut, faultNamed(storageFaults, "lands and fails"))
	if l := m.someLease(mv.A); l != nil && mv.B%2 == 0 {
		m.world.renew(l, 10*time.Minute)
		m.world.renew(l, 9*time.Minute)
		return
	}
	pick(mv.B/2, m.issue, m.end, m.rotateRoot, m.static, m.changeConfig, m.newRoot)(mv)
}

// copyToOlder gives an older token the description of a leased one, which is then deleted at Keepit and revoked.
func (m *model) copyToOlder(mv move) {
	l := m.someLease(mv.A)
	if l == nil {
		return
	}
	m.seen["older copies"]++
	original := m.token(l.name())
	m.sim.RemoveToken(l.name())
	l.endsAt = time.Now()

	// A token that has lost both its name and its description could not be told from the original under a new name.
	if other := m.someLease(0); mv.B%3 == 0 && other != nil && !strings.HasPrefix(other.name(), "renamed-") {
		descr := m.token(other.name()).Descr
		m.sim.EditToken(other.name(), func(t *keepitsim.Token) { t.Descr = original.Descr })
		defer m.sim.EditToken(other.name(), func(t *keepitsim.Token) { t.Descr = descr })
	} else {
		older := m.sim.AddToken(keepitsim.Token{
			Account: original.Account, Descr: original.Descr, Primary: mv.B%3 == 1, Created: original.Created.Add(-time.Hour),
		})
		m.copies[older.Name] = l
	}
	m.world.revoke(l)
}

// deleteAccount is the second customer leaving Keepit. A new one, with an empty account, takes its place.
func (m *model) deleteAccount(mv move) {
	m.seen["deleted accounts"]++
	gone := m.customers[1]
	maps.DeleteFunc(m.copies, func(_ string, l *heldLease) bool { return l.text("account_id") == gone })
	m.sim.BreakAccount(gone, keepitsim.Fault{})
	m.sim.DeleteAccount(gone)
	m.deletedAccounts = append(m.deletedAccounts, gone)
	m.customers[1] = m.sim.AddSubaccount()
	for _, l := range m.leases.live() {
		if l.text("account_id") == gone {
			m.seen["leases in deleted accounts"]++
			l.endsAt = time.Now()
		}
	}
	pick(mv.B, func(move) {}, m.wait, m.tidy, m.revokeTokens)(mv)
}

// rejectBriefly has every call rejected, or blocked by a firewall, for under ten seconds.
func (m *model) rejectBriefly(mv move) {
	m.seen["brief rejections"]++
	how := pick(mv.A, misbehaviours[:3]...)
	m.rejection = fault{name: how.name, keepit: how.fault}
	m.rejectsUntil = time.Now().Add(pick(mv.A/3, time.Second, 3*time.Second, 9*time.Second))
	if how.rejects {
		m.rejections++
	}
	pick(mv.B, m.issue, m.revoke, m.readManual, m.static, m.rotateRoot, m.tidy)(mv)
	time.Sleep(time.Until(m.rejectsUntil))
}

// mendKeepit ends every outage.
func (m *model) mendKeepit() {
	m.sim.SetDown(false)
	m.sim.SetSwitches(m.switches)
	m.sim.HideTokensIn("", false)
	for _, id := range m.customers {
		m.sim.BreakAccount(id, keepitsim.Fault{})
	}
}
