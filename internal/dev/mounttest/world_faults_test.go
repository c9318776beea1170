package mounttest

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

var errInjected = errors.New("injected failure")

type safeguard string

const (
	theSweep      safeguard = "the sweep"
	theFirstWrite safeguard = "the first ledger write"
)

// step is one call that the plugin makes, to storage or to Keepit.
type step struct {
	op      string
	storage bool
}

// fault is one way for a step to go wrong.
type fault struct {
	name   string
	keepit keepitsim.Fault
	// A storage call with a fault returns an error, and takes effect if lands.
	lands bool
	dies  bool
}

var storageFaults = []fault{
	{name: "fails"},
	{name: "lands and fails", lands: true},
	{name: "dies before", dies: true},
	{name: "dies after", lands: true, dies: true},
}

var keepitFaults = []fault{
	{name: "refused", keepit: keepitsim.Fault{Kind: keepitsim.Refuse}},
	{name: "400 with an echo", keepit: keepitsim.Fault{Kind: keepitsim.Echo}},
	{name: "429", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: 429, RetryAfter: "45"}},
	{name: "500", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: 500}},
	{name: "500 after", keepit: keepitsim.Fault{Kind: keepitsim.StatusAfter, Status: 500}},
	{name: "504 after", keepit: keepitsim.Fault{Kind: keepitsim.StatusAfter, Status: 504}},
	{name: "times out", keepit: keepitsim.Fault{Kind: keepitsim.Hang}},
	{name: "times out after", keepit: keepitsim.Fault{Kind: keepitsim.HangAfter}},
	{name: "cut off after", keepit: keepitsim.Fault{Kind: keepitsim.Cut}},
	{name: "lands soon", keepit: keepitsim.Fault{Kind: keepitsim.Late, Delay: 20 * time.Second}},
	{name: "lands late", keepit: keepitsim.Fault{Kind: keepitsim.Late, Delay: 9 * time.Minute}},
	{name: "HTML", keepit: keepitsim.Fault{Kind: keepitsim.HTML}},
	{name: "HTML after", keepit: keepitsim.Fault{Kind: keepitsim.HTMLAfter}},
	{name: "an error under 200", keepit: keepitsim.Fault{Kind: keepitsim.ErrorUnder200}},
	{name: "Forbidden under 200", keepit: keepitsim.Fault{Kind: keepitsim.ForbiddenUnder200}},
	{name: "a gateway's text", keepit: keepitsim.Fault{Kind: keepitsim.GatewayText}},
	{name: "a gateway's JSON", keepit: keepitsim.Fault{Kind: keepitsim.GatewayJSON}},
	{name: "a gateway's page", keepit: keepitsim.Fault{Kind: keepitsim.GatewayPage}},
	{name: "a gateway's text after", keepit: keepitsim.Fault{Kind: keepitsim.GatewayTextAfter}},
	{name: "a firewall's page", keepit: keepitsim.Fault{Kind: keepitsim.StatusPage, Status: 403}},
	{name: "503 and lands soon", keepit: keepitsim.Fault{Kind: keepitsim.StatusLate, Status: 503, Delay: 90 * time.Second}},
	{name: "502 and lands late", keepit: keepitsim.Fault{Kind: keepitsim.StatusLate, Status: 502, Delay: 9 * time.Minute}},
	{name: "slow", keepit: keepitsim.Fault{Kind: keepitsim.Slow, Delay: 12 * time.Second}},
	{name: "401 to one call", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: 401}},
	{name: "half a document", keepit: keepitsim.Fault{Kind: keepitsim.Half}},
	{name: "oversized", keepit: keepitsim.Fault{Kind: keepitsim.Oversize}},
	{name: "dies before", keepit: keepitsim.Fault{Kind: keepitsim.Refuse}, dies: true},
	{name: "dies after", keepit: keepitsim.Fault{Kind: keepitsim.Cut}, dies: true},
	{name: "dies and lands late", keepit: keepitsim.Fault{Kind: keepitsim.Late, Delay: 5 * time.Minute}, dies: true},
}

func (f fault) landsLater() bool {
	return f.keepit.Kind == keepitsim.Late || f.keepit.Kind == keepitsim.StatusLate
}

func (s step) faults() []fault {
	if s.storage {
		return storageFaults
	}
	return keepitFaults
}

func faultNamed(among []fault, name string) fault {
	return among[slices.IndexFunc(among, func(f fault) bool { return f.name == name })]
}

// faultPlan records the steps that the plugin takes, and decides how each goes.
type faultPlan struct {
	mu     sync.Mutex
	steps  []step
	decide func(n int, s step) fault
}

// follow counts steps from zero again. A nil decide lets all go well.
func (p *faultPlan) follow(decide func(n int, s step) fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.steps, p.decide = nil, decide
}

// once has the next call of one kind go wrong.
func (p *faultPlan) once(op string, f fault) {
	p.follow(func(_ int, s step) (next fault) {
		if s.op == op {
			next, f = f, fault{}
		}
		return next
	})
}

// always has every call of one kind go wrong.
func (p *faultPlan) always(op string, f fault) {
	p.follow(func(_ int, s step) fault {
		if s.op == op {
			return f
		}
		return fault{}
	})
}

func (p *faultPlan) taken() []step {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.steps)
}

func (p *faultPlan) ops() (ops []string) {
	for _, s := range p.taken() {
		ops = append(ops, s.op)
	}
	return ops
}

func (p *faultPlan) meet(by *process, s step) (f fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.decide != nil {
		f = p.decide(len(p.steps), s)
	}
	p.steps = append(p.steps, s)
	if f.dies {
		by.dead.Store(true)
	}
	return f
}

const (
	opGet, opPut, opErase, opKeys = "storage get", "storage put", "storage delete", "storage list"

	opCreate, opDelete, opUpdate = string(keepitsim.OpCreate), string(keepitsim.OpDelete), string(keepitsim.OpUpdate)
	opList, opWhoAmI             = string(keepitsim.OpList), string(keepitsim.OpWhoAmI)
)

type processStorage struct {
	world   *world
	process *process
}

func (s processStorage) do(op string, act func(logical.Storage) error) error {
	if s.process.dead.Load() {
		return errInjected
	}
	if s.world.readOnly && (op == opPut || op == opErase) {
		return errors.New(logical.ErrSetupReadOnly.Error()) // It arrives as text.
	}
	f := s.world.faults.meet(s.process, step{op: op, storage: true})
	if f.name == "" {
		return act(s.process.storage)
	}
	if f.lands {
		return errors.Join(errInjected, act(s.process.storage))
	}
	return errInjected
}

func (s processStorage) Get(ctx context.Context, key string) (entry *logical.StorageEntry, err error) {
	err = s.do(opGet, func(to logical.Storage) (err error) { entry, err = to.Get(ctx, key); return err })
	return entry, err
}

func (s processStorage) List(ctx context.Context, prefix string) (keys []string, err error) {
	err = s.do(opKeys, func(to logical.Storage) (err error) { keys, err = to.List(ctx, prefix); return err })
	return keys, err
}

func (s processStorage) Put(ctx context.Context, entry *logical.StorageEntry) error {
	if s.world.without == theFirstWrite && bytes.Contains(entry.Value, []byte(`"state":"pending"`)) {
		return nil
	}
	return s.do(opPut, func(to logical.Storage) error { return to.Put(ctx, entry) })
}

func (s processStorage) Delete(ctx context.Context, key string) error {
	return s.do(opErase, func(to logical.Storage) error { return to.Delete(ctx, key) })
}

type processTransport struct {
	next    http.RoundTripper
	process *process
}

func (t processTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.process.dead.Load() {
		t.process.kill() // There is no point in waiting for its retries.
		return nil, errInjected
	}
	return t.next.RoundTrip(req)
}
