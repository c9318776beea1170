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

// The files in testdata/v0.1.0 and v0.2.0 were written by the code of those
// releases, commits 2a539ec and e94fcd5. They never change.
const testdata = "../../../testdata/"

// savedStates names each release's saved mounts.
var savedStates = map[string][]string{
	"v0.1.0": {"unverified", "interrupted", "replaced-root"},
	"v0.2.0": {"provider", "interrupted", "other-clock", "teardown"},
}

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
		leases = append(leases, w.issue("creds/"+name, nil))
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
	for _, state := range savedStates["v0.2.0"] {
		inSaved(t, "v0.2.0", state, func(w *world, saved savedMount, _ []*heldLease) {
			require.NotEmpty(w.t, saved.Reads)
			for path, then := range saved.Reads {
				now := as[data](w, w.read(path))
				for field, value := range then {
					// The release gave an adopted role no time, which was wrong.
					if field != "last_vault_rotation" || value != "" {
						require.Equal(w.t, value, now[field], "%s of %s", field, path)
					}
				}
			}
		})
	}
}

func TestAnUpgradeKeepsEachLeaseAndEachTimetable(t *testing.T) {
	inSaved(t, "v0.2.0", "provider", func(w *world, _ savedMount, leases []*heldLease) {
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
	inSaved(t, "v0.2.0", "interrupted", func(w *world, _ savedMount, leases []*heldLease) {
		require.Len(w.t, w.marked(), len(leases)+3, "two revocations are owed, and one reply was lost")
		w.pass(15 * time.Minute)
		require.ElementsMatch(w.t, []string{leases[0].name(), leases[1].name()}, w.marked())
		require.Len(w.t, w.list("tokens/", nil), len(leases))
		w.requireServing()
	})
}

func TestATeardownThatTheReleaseBeganCanBeFinished(t *testing.T) {
	inSaved(t, "v0.2.0", "teardown", func(w *world, _ savedMount, leases []*heldLease) {
		root := w.read("config").text("username")
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "torn down")
		w.must(w.try(logical.DeleteOperation, "config", data{"teardown": true}))
		require.False(w.t, w.exists(root) || w.exists(leases[0].name()))
		w.must(w.revoke(leases[0]))
	})
}
