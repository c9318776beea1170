package server

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

const eventTimeout = time.Second

// eventBackOff spares a round trip a request on servers that have no events.
var eventBackOff = pace.BackOff{Free: 2, First: time.Minute, Longest: time.Minute}

// Events sends the mount's events.
type Events struct {
	sender logical.EventSender
	logger hclog.Logger
	// muted reports whether the operator has turned events off. Whether a server
	// that takes an event then drops it cannot be known.
	muted func(context.Context) bool
	sends pace.Failures
	// unheard is set if nobody can subscribe. Tokens are too many to send events about in vain.
	unheard atomic.Bool
}

// NewEvents returns events that go to sender.
func NewEvents(sender logical.EventSender, muted func(context.Context) bool, logger hclog.Logger) *Events {
	return &Events{sender: sender, muted: muted, logger: logger}
}

// LearnServer stops the events about tokens if the server's version shows that
// nobody can receive them. If the server does not say, they are sent.
func (e *Events) LearnServer(ctx context.Context, system logical.SystemView) {
	env, err := system.PluginEnv(ctx)
	e.unheard.Store(err == nil && !mayHaveSubscribers(env))
}

// Announce sends a Vault event of type keepit/<operation> about a write, whose
// result can be read at dataPath. details are pairs of name and value, and
// never hold a secret. An event never fails a request.
func (e *Events) Announce(ctx context.Context, operation, path, dataPath string, details ...string) {
	e.AnnounceDeletion(ctx, operation, path, append(details, logical.EventMetadataDataPath, dataPath)...)
}

func (e *Events) isOff(ctx context.Context) bool { return e.sends.Run().BackingOff() || e.muted(ctx) }

// AnnounceDeletion is Announce for what can no longer be read.
func (e *Events) AnnounceDeletion(ctx context.Context, operation, path string, details ...string) {
	if e.isOff(ctx) {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), eventTimeout)
	defer cancel()
	started := time.Now()
	details = append(details,
		logical.EventMetadataOperation, operation,
		logical.EventMetadataPath, path,
		logical.EventMetadataModified, strconv.FormatBool(true))
	err := logical.SendEvent(ctx, e.sender, "keepit/"+operation, details...)
	if err == nil {
		e.sends.Clear()
		return
	}
	if e.sends.Add(err, started, eventBackOff) == 1 {
		e.logger.Debug("the server took no event", "error", err)
	}
}

// AnnounceIssue sends an event about a token that has got a lease. The client does not wait for it.
func (e *Events) AnnounceIssue(ctx context.Context, r *store.Record) {
	if !e.unheard.Load() && !e.isOff(ctx) {
		path := "tokens/" + r.ID
		go e.Announce(context.WithoutCancel(ctx), "token-issue", path, path, tokenDetails(r.Target())...)
	}
}

// AnnounceEnd sends an event about a token that is gone, unless it was the engine's own.
func (e *Events) AnnounceEnd(ctx context.Context, of store.HasTarget) {
	r := of.Target()
	if !e.unheard.Load() && r.Role != store.EngineRole {
		e.AnnounceDeletion(ctx, "token-revoke", "tokens/"+r.ID, tokenDetails(r)...)
	}
}

func tokenDetails(r store.Target) []string {
	return []string{"role", r.Role, "token_id", r.ID, "acl", r.ACL, "account_id", r.AccountID}
}
