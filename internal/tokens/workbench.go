package tokens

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
	ThrowawayLife = 5 * time.Minute

	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

// Workbench makes throwaway tokens. They are in the ledger like any other, so
// the sweep deletes them if clear is never reached.
type Workbench struct {
	minter  *Minter
	Conn    *connection.Conn
	Account string
	purpose string
	tokens  []*Minted
}

func (n *Minter) NewWorkbench(conn *connection.Conn, account, purpose string) *Workbench {
	return &Workbench{minter: n, Conn: conn, Account: account, purpose: purpose}
}

func (w *Workbench) Mint(ctx context.Context, creator keepitapi.Client, g grant.Grant) (*Minted, error) {
	return w.MintOrder(ctx, creator, Order{Grant: g, ID: marker.NewTokenID()})
}

func (w *Workbench) MintOrder(ctx context.Context, creator keepitapi.Client, o Order) (*Minted, error) {
	o.Role, o.Account, o.Descr = ledger.EngineRole, w.Account, w.purpose
	token, err := w.minter.Mint(ctx, w.Conn, creator, o)
	if err == nil {
		w.tokens = append(w.tokens, token)
	}
	return token, err
}

// Gone drops the record of a token that was seen to be deleted.
func (w *Workbench) Gone(ctx context.Context, token *Minted) {
	w.tokens = slices.DeleteFunc(w.tokens, func(t *Minted) bool { return t == token })
	w.minter.withdraw(ctx, &token.Record)
}

func (w *Workbench) Clear(ctx context.Context) {
	var deletions sync.WaitGroup
	for _, token := range w.tokens {
		deletions.Go(func() { w.minter.Discard(ctx, token) })
	}
	deletions.Wait()
	w.tokens = nil
}

// AwaitEnd waits until Keepit should have expired a token.
func AwaitEnd(ctx context.Context, token *Minted) error {
	if wait := time.Until(token.EndedBy.Add(expirySlack)); wait > 0 && !pace.Pause(ctx, wait) {
		return errors.New("the request ends before a throwaway token has expired")
	}
	return nil
}
