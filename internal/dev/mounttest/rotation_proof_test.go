package mounttest

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

var remembersSignIns = switches{RememberSignIns: 20 * time.Minute}

func TestAStaticRoleNeverTakesOverAnotherTokenOfItsName(t *testing.T) {
	for cause, c := range map[string]struct {
		other   keepitsim.Token
		allowed string
	}{
		"a person's login":    {other: keepitsim.Token{ACL: "Audit", Primary: true}},
		"allowed_static_acls": {other: keepitsim.Token{ACL: "MasterAdmin"}, allowed: "Audit"},
		"a newer token":       {other: keepitsim.Token{ACL: "MasterAdmin"}},
	} {
		t.Run(cause, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				w.write("config", data{"allowed_static_acls": c.allowed})
				c.other.Name = w.takeOver(keepitsim.Token{ACL: "Audit"}).Name
				time.Sleep(time.Minute)
				w.sim.RemoveToken(c.other.Name)
				other := w.sim.AddToken(c.other)
				w.restart()
				w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, cause)
				w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusBadGateway, cause, "delete the static role")
				w.pass(2 * time.Hour)
				require.True(w.t, w.sim.Accepts(other.Credentials()))
				require.Contains(w.t, w.status().Statics["siem"].Error, cause)
			})
		})
	}
}

func TestAStaticTokenWhoseACLWasChangedAtKeepitStillRotates(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{ACL: "Audit"})
		w.sim.EditToken(token.Name, func(t *keepitsim.Token) { t.ACL = "BackupAdmin" })
		w.write("rotate-role/siem", nil)
	})
}

func TestAnUpdateThatOnlyAGatewayAnswersLocksNobodyOut(t *testing.T) {
	for name, f := range map[string]keepitsim.Fault{
		"503, and it lands late": {Kind: keepitsim.StatusLate, Status: 503, Delay: 90 * time.Second},
		"200, and it is lost":    {Kind: keepitsim.GatewayText},
		"200, and it is made":    {Kind: keepitsim.GatewayJSONAfter},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				w.configure(w.sim.Login(), nil)
				w.sim.FailNext(keepitsim.OpUpdate, f)
				require.Equal(w.t, f.Kind == keepitsim.GatewayJSONAfter, w.tryWrite(rotateRootPath, nil).ok())
				w.pass(2 * time.Minute)
				w.requireServing()
				require.Equal(w.t, w.token(w.sim.Login().Name).Password, w.storedConfig().Password)
				require.False(w.t, w.sim.Accepts(w.sim.Login()))
			})
		})
	}
}

func TestALateUpdateOfTheRootFailsNoRequest(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "lands soon"))
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusBadGateway)
		time.Sleep(30 * time.Second)
		w.requireServing()
	})
}

func TestAnOldPasswordThatKeepitRemembersNeverCostsThePendingOne(t *testing.T) {
	inMount(t, remembersSignIns, func(w *world) {
		w.configure(w.sim.Login(), nil)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "500 after"))
		w.tryWrite(rotateRootPath, nil)
		w.faults.always(opUpdate, answering(http.StatusBadRequest))
		w.pass(3 * time.Minute)
		w.sim.ForgetSignIns()
		w.requireServing()
		w.requireNoRotationTrouble()
	})
}

func TestATeardownGoesByKeepitsWordAndNotByASignIn(t *testing.T) {
	for name, c := range map[string]struct {
		switches
		keepitsim.FaultKind
		deleted bool
	}{
		"a remembered sign-in":                 {switches: remembersSignIns, deleted: true},
		"the same, and the reply is lost":      {remembersSignIns, keepitsim.Cut, true},
		"a gateway's 200 that deletes nothing": {FaultKind: keepitsim.GatewayText, deleted: true},
		"nothing but rejections afterwards":    {FaultKind: keepitsim.Cut},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				root := w.write(rotateRootPath, nil).text("username")
				w.sim.SetSwitches(c.switches)
				w.sim.FailNext(keepitsim.OpDelete, keepitsim.Fault{Kind: c.FaultKind})
				if c.FaultKind == keepitsim.GatewayText {
					w.refused(w.try(logical.DeleteOperation, "config", tearDown), http.StatusBadGateway)
				}
				r := w.must(w.try(logical.DeleteOperation, "config", tearDown))
				require.Equal(w.t, c.deleted, r.data["root_deleted"])
				require.Equal(w.t, !c.deleted, strings.Contains(r.warnings, "never confirmed its deletion"))
				require.False(w.t, w.exists(root))
			})
		})
	}
}

func TestAReplacedRootThatKeepitRemembersCannotBeForcedBack(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write(rotateRootPath, nil)
		w.sim.SetSwitches(remembersSignIns)
		given := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}).Credentials()
		w.configure(given, nil)
		require.Equal(w.t, "replace", w.write(rotateRootPath, nil).text("method"))
		w.refused(w.tryWrite("config", configFor(given, data{"force": true})), http.StatusBadRequest, "no longer lists it")
		w.sim.ForgetSignIns()
		w.requireServing()
	})
}

func TestAnExpiredStaticTokenIsNotHandedOutOnARememberedSignIn(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{Expires: time.Now().Add(10 * time.Minute)})
		w.sim.SetSwitches(switches{RememberSignIns: time.Hour, RememberPastLimits: true})
		w.read(siemCreds)
		time.Sleep(11 * time.Minute)
		w.refused(w.tryRead(siemCreds, nil), http.StatusBadRequest, "expired at")
	})
}

func TestARootWhoseACLIsHiddenKeepsIt(t *testing.T) {
	inMount(t, switches{ListHidesACL: true}, func(w *world) {
		w.sim.AddRole("TokenManager", "G/User", "GODHPU/Tokens", "G/Roles")
		w.configure(w.sim.AddToken(keepitsim.Token{ACL: "TokenManager"}).Credentials(), nil)
		r := w.write(rotateRootPath, nil)
		require.Equal(w.t, "TokenManager", w.token(r.text("username")).ACL)
		require.Contains(w.t, r.warnings, "does not show its acl")
	})
}

func TestAChangeInPlaceSaysThatALifetimeMayStartAgain(t *testing.T) {
	inMount(t, switches{CascadeDelete: true, UpdateRestartsLifetime: true}, func(w *world) {
		w.useExpiringRoot(nil)
		time.Sleep(time.Hour)
		require.Contains(w.t, w.write(rotateRootPath, nil).warnings, "now lives past 2000-01-01T03:00:00Z")
		require.Regexp(w.t, `\[WARN\].*starts a token's lifetime again`, w.public.String())
	})
}

func TestAnExpiryThatWasRemovedAtKeepitNeverComesBackUnsaid(t *testing.T) {
	for _, canTry := range []bool{true, false} {
		inMount(t, switches{}, func(w *world) {
			root := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", Expires: time.Now().Add(48 * time.Hour)})
			w.configure(root.Credentials(), nil)
			w.sim.EditToken(root.Name, func(t *keepitsim.Token) { t.Expires = time.Time{} })
			w.sim.SetSwitches(switches{OnlyLoginCreates: !canTry})
			r := w.write(rotateRootPath, nil)
			require.Equal(w.t, canTry, w.token(r.text("username")).End().IsZero())
			require.Equal(w.t, !canTry, strings.Contains(r.warnings, "so the rotation has kept one"))
		})
	}
}

func TestATeardownSaysWhichPasswordNobodyHasRead(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.write("static-roles/idle", data{"username": w.sim.AddToken(keepitsim.Token{}).Name})
		w.sim.SetLatencyOf(keepitsim.OpUpdate, 5*time.Second)
		var r reply
		together(2, func(i int) {
			if i == 0 {
				w.tryWrite("rotate-role/siem", nil)
			} else {
				time.Sleep(time.Second)
				r = w.try(logical.DeleteOperation, "config", tearDown)
			}
		})
		require.Contains(w.t, w.must(r).warnings, `static role "siem" was rotated during the teardown`)
		require.NotContains(w.t, r.warnings, `static role "idle"`)
		w.configure(w.sim.Root(), nil)
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()), "the remedy that the warning gives")
	})
}

func TestEachRotationIsLoggedWithItsCause(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{})
		w.write("rotate-role/siem", nil)
		w.pass(61 * time.Minute)
		w.setPassword(token.Name, changedAtKeepit)
		w.read(siemCreds)
		w.write(rotateRootPath, nil)
		var causes []string
		for _, line := range regexp.MustCompile(`\[INFO\].* is rotated: .*cause=(.*)`).FindAllStringSubmatch(w.public.String(), -1) {
			causes = append(causes, strings.Trim(line[1], `"`))
		}
		require.Equal(w.t, []string{"take-over", "request", "due", "changed at Keepit", "request"}, causes)
	})
}

func TestAPartnersRootIsReplacedByOneOfItsRole(t *testing.T) {
	for _, role := range []string{keepitsim.PartnerParent, keepitsim.MSPPartner} {
		for _, inCustomer := range []bool{false, true} {
			inWorld(t, switches{PartnerRoot: true, PartnerRolesOnly: true}, func(w *world) {
				w.sim.MakePartner(role)
				root := w.sim.AddToken(keepitsim.Token{ACL: role, Lifetime: "PT3H"})
				account := w.sim.AccountID()
				if inCustomer {
					account = w.sim.AddSubaccount()
				}
				w.configure(root.Credentials(), data{"account_id": account})
				r := w.write(rotateRootPath, nil)
				require.Equal(w.t, "replace", r.text("method"), r.warnings)
				successor := w.token(r.text("username"))
				require.Equal(w.t, []string{role, w.sim.AccountID()}, []string{successor.ACL, successor.Account})
				require.False(w.t, w.exists(root.Name))
			})
		}
	}
}
