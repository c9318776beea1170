package mounttest

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

type tidied struct{ orphaned, gone, changed []string }

func (w *world) tidy(fields data) (names tidied) {
	w.t.Helper()
	type entries []struct{ Username string }
	report := as[struct{ Orphaned, Gone, Changed entries }](w, w.write("tidy", fields))
	for into, found := range map[*[]string]entries{&names.orphaned: report.Orphaned, &names.gone: report.Gone, &names.changed: report.Changed} {
		for _, entry := range found {
			*into = append(*into, entry.Username)
		}
	}
	return names
}

func TestTidyMendsARestoredSnapshot(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		w.write("roles/sub", data{"acl": readerACL, "account_id": w.sim.AddSubaccount()})
		kept, revokedSince := w.issue(readerPath, nil), w.issue(readerPath, nil)
		snapshot := w.snapshot()
		w.must(w.revoke(revokedSince))
		issuedSince := w.issue("creds/sub", nil)
		w.leases.remove(issuedSince)
		w.restore(snapshot)

		require.Equal(w.t, tidied{}, w.tidy(data{"dry_run": false}), "all is inside the safety buffer")
		time.Sleep(6 * time.Minute)
		want := tidied{orphaned: []string{issuedSince.name()}, gone: []string{revokedSince.name()}}
		require.Equal(w.t, want, w.tidy(nil))
		require.Equal(w.t, snapshot, w.snapshot())
		require.ElementsMatch(w.t, []string{kept.name(), issuedSince.name()}, w.marked())

		require.Equal(w.t, want, w.tidy(data{"dry_run": false}))
		w.requireExactlyTheLeased()
		require.Equal(w.t, tidied{}, w.tidy(nil))
	})
}

func TestTidyOnlyReportsWhatWasChangedAtKeepit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.issue(readerPath, data{"expires": "2000-01-01T00:30:00Z"})
		var changed []string
		for _, edit := range []func(*keepitsim.Token){
			func(t *keepitsim.Token) { t.ACL = "MasterAdmin" },
			func(t *keepitsim.Token) { t.Lifetime = "" },
			func(t *keepitsim.Token) { t.Lifetime = "PT2H" },
			func(t *keepitsim.Token) { t.Lifetime = "PT30M" },
		} {
			name := w.issue(readerPath, nil).name()
			w.sim.EditToken(name, edit)
			changed = append(changed, name)
		}
		require.ElementsMatch(w.t, changed, w.tidy(data{"dry_run": false, "safety_buffer": 0}).changed)
		w.requireExactlyTheLeased()
	})
}

func TestTidyTouchesNothingThatIsNotAnOrphan(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config/rotate-root", nil) // The root now has the marker, and no record.
		ours := marker.In(w.token(w.storedConfig().Username).Descr)
		w.sim.AddToken(keepitsim.Token{Descr: marker.Marker{Issuer: "aaaaaaaa", TokenID: marker.NewTokenID()}.String()})
		w.sim.AddToken(keepitsim.Token{Descr: marker.Marker{Issuer: ours.Issuer, TokenID: marker.NewTokenID()}.String(), Primary: true})
		w.sim.AddToken(keepitsim.Token{Descr: "a copy of " + ours.String()})
		time.Sleep(time.Minute)
		before := w.sim.Tokens()
		require.Equal(w.t, tidied{}, w.tidy(data{"dry_run": false, "safety_buffer": 0}))
		require.Equal(w.t, before, w.sim.Tokens())
	})
}

func TestAFormerRootThatIsOwedIsNoOrphan(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write(rotateRootPath, nil)
		former := w.storedConfig().Username
		w.faults.follow(func(_ int, s step) fault {
			if s.op == opDelete && w.storedConfig().Username != former {
				return faultNamed(keepitFaults, "refused")
			}
			return fault{}
		})
		w.write(rotateRootPath, nil)
		w.faults.follow(nil)
		require.Contains(w.t, w.marked(), former)
		require.Equal(w.t, tidied{}, w.tidy(data{"safety_buffer": 0}))
		w.pass(settling)
		require.NotContains(w.t, w.marked(), former)
	})
}

func TestTidyLeavesIssuesRevocationsAndRotationsInFlightAlone(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.SetLatency(70 * time.Millisecond)
		together(10, func(client int) {
			for range 15 {
				switch client {
				case 0:
					if r := w.tryWrite("tidy", data{"dry_run": false, "safety_buffer": 0}); r.data["cleaned_count"] != viaJSON(data{"n": 0})["n"] {
						w.t.Errorf("tidy cleaned up a busy mount: %v %s", r.data, r.err)
					}
				case 1:
					w.tryWrite("config/rotate-root", nil)
				default:
					time.Sleep(time.Duration(client) * 31 * time.Millisecond)
					if l, _ := w.tryIssue(readerPath, nil); l != nil && client%2 == 0 {
						w.revoke(l)
					}
				}
			}
		})
		require.Len(w.t, w.leases.live(), 60)
		w.requireExactlyTheLeased()
	})
}

func TestTidyBelievesNoPartialListing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		time.Sleep(10 * time.Minute)
		w.faults.always(opList, faultNamed(keepitFaults, "half a document"))
		w.refused(w.tryWrite("tidy", data{"dry_run": false}), http.StatusBadGateway, "cut short")
		w.faults.follow(nil)
		w.sim.SetSwitches(switches{ListHidesSecondary: true})
		w.refused(w.tryWrite("tidy", data{"dry_run": false}), http.StatusBadGateway, "leaves out API tokens")
		w.requireExactlyTheLeased()
	})
}

func TestTidyComparesTheRightsOfEveryACL(t *testing.T) {
	for acl, cause := range map[string]string{readerACL: "rights that " + readerACL + " lacks", "Unlisted": "eacl is the root's"} {
		inMount(t, switches{}, func(w *world) {
			w.sim.AddRole("Unlisted", "in no known notation")
			account := w.sim.AddSubaccount()
			w.write("roles/sub", data{"acl": readerACL, "allowed_acls": "Unlisted", "account_id": account})
			for range 50 {
				w.issue("creds/sub", nil)
			}
			widened := w.issue("creds/sub", data{"acl": acl}).name()
			admin := w.sim.RightsOf("MasterAdmin")
			w.sim.EditToken(widened, func(t *keepitsim.Token) { t.Rights = admin })
			w.restart() // It forgets the root's rights.

			report := as[struct {
				Changed []struct{ Username, Detail string }
			}](w, w.write("tidy", data{"account_id": account, "safety_buffer": 0}))
			require.Len(w.t, report.Changed, 1)
			require.Equal(w.t, widened, report.Changed[0].Username)
			require.Contains(w.t, report.Changed[0].Detail, cause)
		})
	}
}

func TestTidyGathersTheMountsNamesOnceForAllSubaccounts(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids, before := w.addCustomers(20), w.snapshot()
		for _, id := range ids {
			w.issue("creds/all/"+id, nil)
		}
		w.restore(before)
		listsIn := func(fields data, orphans int) int {
			w.faults.follow(nil)
			require.Len(w.t, w.tidy(fields).orphaned, orphans)
			return len(slices.DeleteFunc(w.faults.ops(), func(op string) bool { return op != opKeys }))
		}
		time.Sleep(10 * time.Minute)
		// The first also lists the roles.
		require.Equal(w.t, listsIn(nil, len(ids))-1, listsIn(data{"account_id": ids[0]}, 1))
	})
}
