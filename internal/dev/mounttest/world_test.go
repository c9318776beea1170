package mounttest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	testHost   = "https://keepit.test"
	mountMax   = 768 * time.Hour
	readerACL  = "LimitedSupport"
	readerPath = "creds/reader"
)

type (
	data     = map[string]any
	switches = keepitsim.Switches
)

// tester is what *testing.T and *rapid.T have in common.
type tester interface {
	require.TestingT
	Helper()
}

// world is one mount in front of a simulated Keepit, in the fake time of a
// synctest bubble. It plays Vault's part: storage, leases and the periodic call.
type world struct {
	t       tester
	sim     *keepitsim.Simulator
	storage *logical.InmemStorage
	system  *logical.StaticSystemView
	events  *logical.MockEventSender
	// public collects all that must hold no secret.
	public *transcript
	faults faultPlan
	leases leaseTable

	backend engine
	process *process
	// connections is the bound that the last pool was given.
	connections atomic.Int64
	// site is the server's KEEPIT_VAULT_SITE at the next start.
	site string
	// readOnly is storage as Vault leaves it after an unseal without the plugin's binary.
	readOnly bool
	// without names a safeguard to take away, to show that a test needs it.
	without safeguard
}

// engine is what the tests see of the plugin: the SDK's backend, with its routes.
type engine interface {
	logical.Backend
	Route(path string) *framework.Path
	AwaitBackground(context.Context)
}

func newEngine(ctx context.Context, t tester, conf *logical.BackendConfig, factory logical.Factory) engine {
	made, err := factory(ctx, conf)
	require.NoError(t, err)
	b, ok := made.(engine)
	require.True(t, ok)
	return b
}

// process is one run of the plugin. Once dead, it reaches neither storage nor Keepit.
type process struct {
	dead atomic.Bool
	ctx  context.Context
	kill context.CancelFunc
	// storage is its view, which a move does not change.
	storage logical.Storage
}

func newWorld(t tester, s switches) *world {
	w := &world{
		t: t, sim: keepitsim.New(keepitsim.Options{Seed: 2, Switches: s}),
		storage: &logical.InmemStorage{}, events: logical.NewMockEventSender(), public: &transcript{},
		system: &logical.StaticSystemView{DefaultLeaseTTLVal: mountMax, MaxLeaseTTLVal: mountMax, PluginEnvironment: &logical.PluginEnvironment{}},
	}
	w.start()
	return w
}

// inWorld runs a test on an empty mount. Every test that uses it also checks
// that no secret got out and that Keepit saw nothing malformed.
func inWorld(t *testing.T, s switches, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, s)
		defer w.stop()
		test(w)
		w.requireNoLeak()
	})
}

// inMount is inWorld with a config and the role "reader".
func inMount(t *testing.T, s switches, test func(*world)) {
	t.Helper()
	inWorld(t, s, func(w *world) {
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h"})
		test(w)
	})
}

func (w *world) start() {
	p := &process{storage: w.storage}
	p.ctx, p.kill = context.WithCancel(context.Background())
	w.process = p
	w.sim.Inject(func(call keepitsim.Call) keepitsim.Fault { return w.faults.meet(p, step{op: string(call.Op)}).keepit })
	b := newEngine(p.ctx, w.t, &logical.BackendConfig{
		StorageView: processStorage{w, p}, System: w.system, EventsSender: w.events,
		Logger: hclog.New(&hclog.LoggerOptions{Output: w.public, Level: hclog.Trace, DisableTime: true}),
	}, keepit.FactoryIn(w.getenv, func(_ string, connections int) http.RoundTripper {
		w.connections.Store(int64(connections))
		return processTransport{w.sim.Transport(), p}
	}))
	require.NoError(w.t, b.Initialize(p.ctx, &logical.InitializationRequest{}))
	w.backend = b
	synctest.Wait()
}

func (w *world) getenv(name string) string { return cmp.Or(w.site, os.Getenv(name)) }

func (w *world) stop() {
	w.process.dead.Store(true)
	w.process.kill()
	w.backend.Cleanup(context.Background())
	synctest.Wait()
}

func (w *world) restart() {
	w.stop()
	w.start()
}

// reply is a response as a client of Vault sees it.
type reply struct {
	status   int
	err      string
	data     data
	warnings string
	secret   *logical.Secret
}

func (r reply) ok() bool { return r.status == http.StatusOK }

func (r reply) text(field string) string {
	text, _ := r.data[field].(string)
	return text
}

func (r reply) credentials() keepitsim.Credentials {
	return keepitsim.Credentials{Name: r.text("username"), Password: r.text("password")}
}

// as decodes the reply's data into a type with JSON tags.
func as[T any](w *world, r reply) (value T) {
	w.t.Helper()
	encoded, err := json.Marshal(r.data)
	require.NoError(w.t, err)
	require.NoError(w.t, json.Unmarshal(encoded, &value))
	return value
}

// viaJSON changes a map as its way to or from Vault does.
func viaJSON(in data) (out data) {
	encoded, err := json.Marshal(in)
	if err == nil {
		decoder := json.NewDecoder(strings.NewReader(string(encoded)))
		decoder.UseNumber()
		err = decoder.Decode(&out)
	}
	if err != nil {
		panic(err)
	}
	return out
}

// send makes a request. It is safe for concurrent use while no fault kills the process.
func (w *world) send(req *logical.Request) reply {
	p := w.process
	req.ID, req.MountPoint, req.DisplayName, req.EntityID, req.Data = "request-1", "keepit/", "approle-app", "entity-1", viaJSON(req.Data)
	resp, err := w.backend.HandleRequest(p.ctx, req)
	if p.dead.Load() {
		w.restart()
		return reply{status: http.StatusInternalServerError, err: "the plugin died"}
	}
	r := toReply(resp, err)
	if req.Operation == logical.RenewOperation && !r.ok() {
		require.Nil(w.t, resp, "the server would print the response as a Go struct")
		require.Equal(w.t, http.StatusInternalServerError, r.status, "the server would print an error with a status as a Go struct")
		r.status = http.StatusBadRequest // It answers so, whatever the cause.
	}
	w.requireSchema(req, resp)
	w.public.note(req, r)
	return r
}

func toReply(resp *logical.Response, err error) reply {
	var coded logical.HTTPCodedError
	switch {
	case errors.As(err, &coded):
		return reply{status: coded.Code(), err: err.Error()}
	case err != nil:
		return reply{status: http.StatusInternalServerError, err: err.Error()}
	case resp == nil:
		return reply{status: http.StatusOK}
	case resp.IsError():
		return reply{status: http.StatusBadRequest, err: resp.Error().Error()}
	}
	if resp.Secret != nil {
		resp.Secret.InternalData = viaJSON(resp.Secret.InternalData)
	}
	return reply{status: http.StatusOK, data: viaJSON(resp.Data), warnings: strings.Join(resp.Warnings, "\n"), secret: resp.Secret}
}

// requireSchema holds every response to the fields that its route declares.
func (w *world) requireSchema(req *logical.Request, resp *logical.Response) {
	if resp == nil || resp.IsError() || len(resp.Data) == 0 || req.Path == "" || req.Path == "metrics" || req.Operation == logical.HelpOperation {
		return
	}
	declared := w.backend.Route(req.Path).Operations[req.Operation].Properties().Responses[http.StatusOK][0].Fields
	for name := range resp.Data {
		if declared[name] == nil {
			w.t.Errorf("%s returns %s, which its response schema lacks", req.Path, name)
		}
	}
}

func (w *world) try(op logical.Operation, path string, fields data) reply {
	return w.send(&logical.Request{Operation: op, Path: path, Data: fields})
}

func (w *world) tryWrite(path string, fields data) reply {
	return w.try(logical.UpdateOperation, path, fields)
}

func (w *world) tryRead(path string, fields data) reply {
	return w.try(logical.ReadOperation, path, fields)
}

func (w *world) must(r reply) reply {
	w.t.Helper()
	require.True(w.t, r.ok(), "status %d: %s", r.status, r.err)
	return r
}

func (w *world) write(path string, fields data) reply {
	w.t.Helper()
	return w.must(w.tryWrite(path, fields))
}

func (w *world) read(path string) reply {
	w.t.Helper()
	return w.must(w.tryRead(path, nil))
}

func (w *world) delete(path string) {
	w.t.Helper()
	w.must(w.try(logical.DeleteOperation, path, nil))
}

func (w *world) list(path string, query data) []string {
	w.t.Helper()
	return as[struct{ Keys []string }](w, w.must(w.try(logical.ListOperation, path, query))).Keys
}

// refused requires a failure with this status, whose error has each of causes.
func (w *world) refused(r reply, status int, causes ...string) {
	w.t.Helper()
	require.Equal(w.t, status, r.status, r.err)
	for _, cause := range causes {
		require.Contains(w.t, r.err, cause)
	}
}

func configFor(root keepitsim.Credentials, more data) data {
	fields := data{"host": testHost, "username": root.Name, "password": root.Password}
	maps.Copy(fields, more)
	return fields
}

func (w *world) configure(root keepitsim.Credentials, more data) reply {
	w.t.Helper()
	return w.write("config", configFor(root, more))
}

// statusReply is the part of status that tests look at.
type statusReply struct {
	Reachable     bool           `json:"keepit_reachable"`
	Accepted      bool           `json:"root_accepted"`
	KeepitError   string         `json:"keepit_error"`
	RootKind      string         `json:"root_kind"`
	RootExpires   string         `json:"root_expires_at"`
	NextRotation  string         `json:"root_next_rotation"`
	RotationError string         `json:"root_rotation_error"`
	Live          int            `json:"live_tokens"`
	ByRole        map[string]int `json:"live_tokens_by_role"`
	Owed          int            `json:"cleanups_owed"`
	CleanUpError  string         `json:"cleanup_error"`
	Unreadable    int            `json:"unreadable_records"`
	Statics       map[string]struct {
		Error string `json:"rotation_error"`
	} `json:"static_roles"`
}

func (w *world) status() statusReply {
	w.t.Helper()
	return as[statusReply](w, w.read("status"))
}

// token returns a token that Keepit still accepts.
func (w *world) token(name string) keepitsim.Token {
	w.t.Helper()
	token, found := w.sim.Token(name)
	require.True(w.t, found, "Keepit has no token %q", name)
	return token
}

// exists reports whether Keepit has a token, even if it does not know it yet.
func (w *world) exists(name string) bool {
	_, found := w.sim.Token(name)
	return found
}

// marked returns the names of the tokens at Keepit that this mount made, less its root.
func (w *world) marked() (names []string) {
	id, err := store.NewIssuerID(w.storage).Get(context.Background())
	require.NoError(w.t, err)
	root := w.storedConfig().Username
	for _, token := range w.sim.Tokens() {
		if marker.In(token.Descr).Issuer == id && token.Name != root {
			names = append(names, token.Name)
		}
	}
	return names
}

func (w *world) storedConfig() store.Config {
	stored, err := store.NewConfigEntry(w.storage).Get(context.Background())
	require.NoError(w.t, err)
	if stored == nil {
		return store.Config{}
	}
	return *stored
}

// snapshot returns all of storage.
func (w *world) snapshot() map[string]string {
	ctx := context.Background()
	keys, err := logical.CollectKeys(ctx, w.storage)
	require.NoError(w.t, err)
	entries := map[string]string{}
	for _, key := range keys {
		entry, err := w.storage.Get(ctx, key)
		require.NoError(w.t, err)
		entries[key] = string(entry.Value)
	}
	return entries
}

// restore starts the plugin again on other storage.
func (w *world) restore(entries map[string]string) {
	w.stop()
	w.storage = &logical.InmemStorage{}
	for key, value := range entries {
		require.NoError(w.t, w.storage.Put(context.Background(), &logical.StorageEntry{Key: key, Value: []byte(value)}))
	}
	w.start()
}
