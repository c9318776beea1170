package mounttest

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// The files in testdata/v0.1.0, v0.2.0 and v0.3.0 were written by the code of
// those releases, commits 2a539ec, e94fcd5 and 1a2c128. They never change.
const testdata = "../../../testdata/"

// savedStates names each release's saved mounts.
var savedStates = map[string][]string{
	"v0.1.0": {"unverified", "interrupted", "replaced-root"},
	"v0.2.0": {"provider", "interrupted", "other-clock", "teardown"},
	"v0.3.0": {"provider", "interrupted", "other-clock", "teardown", "paused-at-site", "passwords", "replacing-root"},
}

// laterReleases each saved their reads, and the same story under the same name.
var laterReleases = []string{"v0.2.0", "v0.3.0"}

// partnersACL is in the first release's roles. Only some accounts have it.
const partnersACL = "ReadOnlySupport"

func readJSON[T any](t tester, path string) (value T) {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(content, &value))
	return value
}

// openAPI is as much of an OpenAPI document as callers depend on.
type openAPI struct {
	Paths      map[string]openAPIPath
	Components struct{ Schemas map[string]openAPIType }
}

type openAPIPath struct {
	Parameters               []openAPIParameter
	Get, Post, Patch, Delete *openAPIOperation
}

type openAPIOperation struct {
	OperationID string
	Parameters  []openAPIParameter
	RequestBody openAPIBody
	Responses   map[string]openAPIBody
}

type openAPIParameter struct {
	Name, In string
	Schema   openAPIType
}

type openAPIBody struct {
	Content map[string]struct {
		Schema struct {
			Ref string `json:"$ref"`
		}
	}
}

type openAPIType struct {
	Type, Format string
	Items        *openAPIType
	Properties   map[string]openAPIType
}

func (t openAPIType) String() string {
	if t.Items != nil {
		return t.Type + " of " + t.Items.String()
	}
	return strings.TrimSpace(t.Type + " " + t.Format)
}

// surface returns the type of each operation, parameter, request field and response field.
func (doc openAPI) surface() map[string]string {
	all := map[string]string{}
	addBody := func(where string, body openAPIBody) {
		for name, field := range doc.Components.Schemas[filepath.Base(body.Content["application/json"].Schema.Ref)].Properties {
			all[where+" "+name] = field.String()
		}
	}
	for path, item := range doc.Paths {
		for method, op := range map[string]*openAPIOperation{"GET": item.Get, "POST": item.Post, "PATCH": item.Patch, "DELETE": item.Delete} {
			if op == nil {
				continue
			}
			where := method + " " + path
			all[where] = op.OperationID
			for _, p := range append(op.Parameters, item.Parameters...) {
				all[where+" "+p.In+" "+p.Name] = p.Schema.String()
			}
			addBody(where+" takes", op.RequestBody)
			for status, body := range op.Responses {
				all[where+" answers "+status] = "status"
				addBody(where+" returns", body)
			}
		}
	}
	return all
}

// brokenSince returns what of the old surface is missing from the new, or has another type there.
func brokenSince(old, now map[string]string) map[string]string {
	lost := maps.Clone(old)
	maps.DeleteFunc(lost, func(name, kind string) bool { return now[name] == kind })
	return lost
}

func TestEveryRouteAndFieldOfEachReleaseIsStillThere(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		resp, err := w.backend.HandleRequest(t.Context(), &logical.Request{Operation: logical.HelpOperation})
		require.NoError(w.t, err)
		now := as[struct{ OpenAPI openAPI }](w, reply{data: resp.Data}).OpenAPI.surface()
		var old map[string]string
		for release := range savedStates {
			old = readJSON[openAPI](w.t, testdata+release+"/openapi.json").surface()
			require.Empty(w.t, brokenSince(old, now), release)
		}

		delete(now, "GET /creds/{name} returns password")
		delete(now, "DELETE /config query force")
		now["POST /roles/{name} takes max_tokens"], now["GET /new"] = "string", "keepit-new"
		require.Equal(w.t, map[string]string{
			"GET /creds/{name} returns password": "string", "DELETE /config query force": "boolean", "POST /roles/{name} takes max_tokens": "integer",
		}, brokenSince(old, now), "the comparison misses a break")
	})
}

// savedMount is a mount of a release at one moment, with its tokens at Keepit.
type savedMount struct {
	Now         time.Time
	Account     string
	Subaccounts []string
	// Site is the server's KEEPIT_VAULT_SITE.
	Site string
	// Connectors are in every account.
	Connectors []string
	Storage    map[string]json.RawMessage
	Keepit     []keepitsim.Token
	Leases     []struct {
		Username     string
		IssuedAt     time.Time `json:"issued_at"`
		InternalData data      `json:"internal_data"`
	}
	// Reads has the release's answer to a read of each path. v0.1.0 has none.
	Reads map[string]data
}

// openSaved reads a saved mount, and moves it to accounts of this world's Keepit.
func (w *world) openSaved(path string) (saved savedMount) {
	original := readJSON[savedMount](w.t, path)
	text := strings.ReplaceAll(string(readJSON[json.RawMessage](w.t, path)), original.Account, w.sim.AccountID())
	for _, id := range original.Subaccounts {
		text = strings.ReplaceAll(text, id, w.sim.AddSubaccount())
	}
	require.NoError(w.t, json.Unmarshal([]byte(text), &saved))
	return saved
}

func (w *world) restoreSaved(saved savedMount) (leases []*heldLease) {
	time.Sleep(time.Until(saved.Now))
	w.sim.AddRole(partnersACL)
	for _, name := range saved.Connectors {
		for _, account := range append([]string{saved.Account}, saved.Subaccounts...) {
			w.sim.AddConnector(account, name)
		}
	}
	for _, token := range w.sim.Tokens() {
		w.sim.RemoveToken(token.Name)
	}
	for _, token := range saved.Keepit {
		token.Rights = "" // Those of its acl.
		w.sim.AddToken(token)
	}
	entries := map[string]string{}
	for key, value := range saved.Storage {
		entries[key] = string(value)
	}
	w.site = saved.Site
	w.restore(entries)
	for _, l := range saved.Leases {
		leases = append(leases, &heldLease{issuedAt: l.IssuedAt, reply: reply{data: data{"username": l.Username}, secret: &logical.Secret{InternalData: l.InternalData}}})
	}
	return leases
}

// inSaved runs a test on a release's saved mount and its live leases.
func inSaved(t *testing.T, release, state string, test func(*world, savedMount, []*heldLease)) {
	t.Helper()
	var s switches
	if state == "other-clock" {
		s.ClockAhead = 10 * time.Minute
	}
	t.Run(release+" "+state, func(t *testing.T) {
		inWorld(t, s, func(w *world) {
			saved := w.openSaved(testdata + release + "/mounts/" + state + ".json")
			test(w, saved, w.restoreSaved(saved))
		})
	})
}

func inLaterReleases(t *testing.T, state string, test func(*world, savedMount, []*heldLease)) {
	t.Helper()
	for _, release := range laterReleases {
		inSaved(t, release, state, test)
	}
}

func TestAMountCarriesOnFromEachStateOfEachRelease(t *testing.T) {
	for release, states := range savedStates {
		for _, state := range states {
			if state != "teardown" {
				inSaved(t, release, state, (*world).requireCarriesOn)
			}
		}
	}
}

func (w *world) requireCarriesOn(saved savedMount, leases []*heldLease) {
	if len(leases) > 0 {
		require.Equal(w.t, "live", w.read("tokens/"+leases[0].name()).text("state"))
		w.must(w.renew(leases[0], 0))
	}
	for _, name := range w.list("roles/", nil) {
		role := w.read("roles/" + name).data
		w.write("roles/"+name, role)
		if role["account_required"] != true {
			leases = append(leases, w.issue("creds/"+name, nil))
		}
		if accounts, _ := role["allowed_account_ids"].([]any); len(accounts) > 0 {
			leases = append(leases, w.issue("creds/"+name+"/"+saved.Subaccounts[0], nil))
		}
	}
	for _, l := range leases {
		w.must(w.revoke(l))
	}
	w.pass(15 * time.Minute)
	for _, name := range w.list("static-roles/", nil) {
		require.True(w.t, w.sim.Accepts(w.read("static-creds/"+name).credentials()), name)
	}
	w.write(rotateRootPath, nil)
	w.pass(5 * time.Minute)
	w.requireExactlyTheLeased()
}

func TestSettingsReadAsTheyDidInTheRelease(t *testing.T) {
	for _, release := range laterReleases {
		for _, state := range savedStates[release] {
			inSaved(t, release, state, func(w *world, saved savedMount, _ []*heldLease) {
				require.NotEmpty(w.t, saved.Reads)
				for path, then := range saved.Reads {
					now := as[data](w, w.read(path))
					for field, value := range then {
						// v0.2.0 gave an adopted role no time, which was wrong.
						if release != "v0.2.0" || field != "last_vault_rotation" || value != "" {
							require.Equal(w.t, value, now[field], "%s of %s", field, path)
						}
					}
				}
			})
		}
	}
}

func TestAnUpgradeKeepsEachLeaseAndEachTimetable(t *testing.T) {
	inLaterReleases(t, "provider", func(w *world, _ savedMount, leases []*heldLease) {
		for _, l := range leases {
			w.must(w.renew(l, 0))
		}
		before, root := map[string]keepitsim.Credentials{}, w.read("config").text("username")
		for _, name := range w.list("static-roles/", nil) {
			before[name] = w.read("static-creds/" + name).credentials()
		}
		rotatedBy := func(day, hour, minute int) (names []string) {
			w.pass(time.Until(time.Date(2000, 1, day, hour, minute, 0, 0, time.UTC)))
			for name, credentials := range before {
				if !w.sim.Accepts(credentials) {
					names = append(names, name)
				}
			}
			if !w.exists(root) {
				names = append(names, "the root")
			}
			slices.Sort(names)
			return names
		}
		require.Empty(w.t, rotatedBy(1, 1, 59))
		for _, l := range leases[2:] { // The second has a shorter ttl.
			require.True(w.t, w.exists(l.name()))
		}
		require.Equal(w.t, []string{"periodic"}, rotatedBy(1, 2, 59))
		require.Equal(w.t, []string{"periodic", "scheduled"}, rotatedBy(1, 23, 59))
		require.Equal(w.t, []string{"adopted", "periodic", "scheduled"}, rotatedBy(2, 2, 59))
		require.Equal(w.t, []string{"adopted", "periodic", "scheduled", "the root"}, rotatedBy(2, 3, 5))
	})
}

func TestWhatTheReleaseLeftUnfinishedIsFinishedUnasked(t *testing.T) {
	inLaterReleases(t, "interrupted", func(w *world, _ savedMount, leases []*heldLease) {
		require.Len(w.t, w.marked(), len(leases)+3, "two revocations are owed, and one reply was lost")
		w.pass(15 * time.Minute)
		require.ElementsMatch(w.t, []string{leases[0].name(), leases[1].name()}, w.marked())
		require.Len(w.t, w.list("tokens/", nil), len(leases))
		w.requireServing()
	})
}

func TestATeardownThatTheReleaseBeganCanBeFinished(t *testing.T) {
	inLaterReleases(t, "teardown", func(w *world, _ savedMount, leases []*heldLease) {
		root := w.read("config").text("username")
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "torn down")
		w.must(w.try(logical.DeleteOperation, "config", data{"teardown": true}))
		require.False(w.t, w.exists(root) || w.exists(leases[0].name()))
		w.must(w.revoke(leases[0]))
	})
}

func TestAnUpgradeKeepsAccountRequired(t *testing.T) {
	inSaved(t, "v0.3.0", "provider", func(w *world, saved savedMount, _ []*heldLease) {
		w.refused(w.tryRead("creds/customers", nil), http.StatusBadRequest, "account_required")
		w.issue("creds/customers/"+saved.Subaccounts[0], nil)
	})
}

func TestAnUpgradeKeepsAPause(t *testing.T) {
	inSaved(t, "v0.3.0", "paused-at-site", func(w *world, _ savedMount, _ []*heldLease) {
		root := w.storedConfig()
		held := []keepitsim.Credentials{{Name: root.Username, Password: root.Password}, w.read("static-creds/paused").credentials()}
		w.pass(90 * time.Minute)
		require.True(w.t, w.sim.Accepts(held[0]) && w.sim.Accepts(held[1]), "a paused secret was rotated")

		for _, path := range []string{"config", "static-roles/paused"} {
			w.write(path, data{"disable_automated_rotation": false})
		}
		w.pass(5 * time.Minute)
		require.False(w.t, w.sim.Accepts(held[0]) || w.sim.Accepts(held[1]), "what fell due in the pause was not rotated")
	})
}

func TestAnUpgradeKeepsTheSite(t *testing.T) {
	inSaved(t, "v0.3.0", "paused-at-site", func(w *world, saved savedMount, leases []*heldLease) {
		w.site = "elsewhere"
		w.restart()
		calls := w.sim.TotalCalls()
		w.refused(w.tryRead(readerPath, nil), http.StatusServiceUnavailable, "a copy")
		w.revoke(leases[0])
		w.pass(5 * time.Minute)
		require.Equal(w.t, calls, w.sim.TotalCalls())

		w.site = saved.Site
		w.restart()
		w.requireServing()
	})
}

// Each static role is named for the state in which the release left its password.
func TestAPasswordInEachStoredStateSettlesUnasked(t *testing.T) {
	inSaved(t, "v0.3.0", "passwords", func(w *world, _ savedMount, _ []*heldLease) {
		names := w.list("static-roles/", nil)
		require.ElementsMatch(w.t, []string{
			"unknown", "taking-over", "settled", "settling",
			"changing-landed", "changing-not-landed", "stalled-landed", "stalled-not-landed",
		}, names)
		settled := w.read("static-creds/settled").credentials()
		w.pass(15 * time.Minute)

		updates := w.sim.Calls(keepitsim.OpUpdate)
		for _, name := range names {
			require.Empty(w.t, w.status().Statics[name].Error, name)
			require.True(w.t, w.sim.Accepts(w.read("static-creds/"+name).credentials()), name)
		}
		require.Equal(w.t, updates, w.sim.Calls(keepitsim.OpUpdate), "a read had to finish a change")
		require.True(w.t, w.sim.Accepts(settled))
	})
}

// The release died before it stored the new root, with both roots marked for deletion.
func TestAnUnfinishedReplacementOfTheRootKeepsTheOneInUse(t *testing.T) {
	inSaved(t, "v0.3.0", "replacing-root", func(w *world, _ savedMount, leases []*heldLease) {
		root := w.read("config").text("username")
		require.Len(w.t, w.marked(), 2, "the lease's token and the new root")
		w.pass(15 * time.Minute)
		require.True(w.t, w.exists(root))
		require.Equal(w.t, []string{leases[0].name()}, w.marked())
		w.requireServing()
	})
}
