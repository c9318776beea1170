package mounttest

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// The files in testdata/v0.1.0 were written by the code of that release, commit
// 2a539ec. They never change.
const released = "../../testdata/v0.1.0/"

// partnersACL is in the release's roles. Only some accounts have it.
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

func TestEveryRouteAndFieldOfTheReleaseIsStillThere(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		resp, err := w.backend.HandleRequest(t.Context(), &logical.Request{Operation: logical.HelpOperation})
		require.NoError(w.t, err)
		old := readJSON[openAPI](w.t, released+"openapi.json").surface()
		now := as[struct{ OpenAPI openAPI }](w, reply{data: resp.Data}).OpenAPI.surface()
		require.Empty(w.t, brokenSince(old, now))

		delete(now, "GET /creds/{name} returns password")
		delete(now, "DELETE /config query force")
		now["POST /roles/{name} takes max_tokens"], now["GET /new"] = "string", "keepit-new"
		require.Equal(w.t, map[string]string{
			"GET /creds/{name} returns password": "string", "DELETE /config query force": "boolean", "POST /roles/{name} takes max_tokens": "integer",
		}, brokenSince(old, now), "the comparison misses a break")
	})
}

// savedMount is a mount of the release at one moment, with its tokens at Keepit.
type savedMount struct {
	Now     time.Time
	Account string
	Storage map[string]json.RawMessage
	Keepit  []keepitsim.Token
	Leases  []struct {
		Username     string
		IssuedAt     time.Time `json:"issued_at"`
		InternalData data      `json:"internal_data"`
	}
}

func (w *world) restoreSaved(saved savedMount) (leases []*heldLease) {
	time.Sleep(time.Until(saved.Now))
	w.sim.AddRole(partnersACL)
	for _, token := range w.sim.Tokens() {
		w.sim.RemoveToken(token.Name)
	}
	for _, token := range saved.Keepit {
		token.Account = ""
		w.sim.AddToken(token)
	}
	entries := map[string]string{}
	for key, value := range saved.Storage {
		entries[key] = strings.ReplaceAll(string(value), saved.Account, w.sim.AccountID())
	}
	w.restore(entries)
	for _, l := range saved.Leases {
		leases = append(leases, &heldLease{issuedAt: l.IssuedAt, reply: reply{data: data{"username": l.Username}, secret: &logical.Secret{InternalData: l.InternalData}}})
	}
	return leases
}

func TestAMountCarriesOnFromEachStateOfTheRelease(t *testing.T) {
	for _, state := range []string{"unverified", "interrupted", "replaced-root"} {
		t.Run(state, func(t *testing.T) {
			inWorld(t, switches{}, func(w *world) {
				leases := w.restoreSaved(readJSON[savedMount](w.t, released+"mounts/"+state+".json"))
				if len(leases) > 0 {
					require.Equal(w.t, "live", w.read("tokens/"+leases[0].name()).text("state"))
					w.must(w.renew(leases[0], 0))
				}
				for _, name := range w.list("roles/", nil) {
					w.write("roles/"+name, w.read("roles/"+name).data)
					leases = append(leases, w.issue("creds/"+name, nil))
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
			})
		})
	}
}
