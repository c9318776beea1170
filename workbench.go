package keepit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

const (
	throwawayLife = 5 * time.Minute

	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

// workbench makes throwaway tokens. They are in the ledger like any other, so
// the sweep deletes them if clear is never reached.
type workbench struct {
	backend *backend
	conn    *connection.Conn
	account string
	purpose string
	tokens  []*minted
}

func (b *backend) newWorkbench(conn *connection.Conn, account, purpose string) *workbench {
	return &workbench{backend: b, conn: conn, account: account, purpose: purpose}
}

func (w *workbench) mint(ctx context.Context, creator keepitapi.Client, g grant.Grant) (*minted, error) {
	return w.mintOrder(ctx, creator, order{Grant: g, id: marker.NewTokenID()})
}

func (w *workbench) mintOrder(ctx context.Context, creator keepitapi.Client, o order) (*minted, error) {
	o.role, o.account, o.descr = ledger.EngineRole, w.account, w.purpose
	token, err := w.backend.mint(ctx, w.conn, creator, o)
	if err == nil {
		w.tokens = append(w.tokens, token)
	}
	return token, err
}

// gone drops the record of a token that was seen to be deleted.
func (w *workbench) gone(ctx context.Context, token *minted) {
	w.tokens = slices.DeleteFunc(w.tokens, func(t *minted) bool { return t == token })
	w.backend.withdraw(ctx, &token.Record)
}

func (w *workbench) clear(ctx context.Context) {
	var deletions sync.WaitGroup
	for _, token := range w.tokens {
		deletions.Go(func() { w.backend.discard(ctx, token) })
	}
	deletions.Wait()
	w.tokens = nil
}

// awaitEnd waits until Keepit should have expired a token.
func awaitEnd(ctx context.Context, token *minted) error {
	if wait := time.Until(token.EndedBy.Add(expirySlack)); wait > 0 && !pace.Pause(ctx, wait) {
		return errors.New("the request ends before a throwaway token has expired")
	}
	return nil
}
