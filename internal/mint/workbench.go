package mint

import (
	"context"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

const (
	// ThrowawayLife is the longest that a throwaway token lives.
	ThrowawayLife = 5 * time.Minute

	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

// Workbench makes throwaway tokens. They are in the ledger like any other, so
// the sweep deletes them if Clear is never reached.
type Workbench struct {
	minter  *Minter
	Conn    *connection.Conn
	Account string
	purpose string
	tokens  []*Minted
}

// NewWorkbench returns a Workbench whose tokens are described by purpose.
func (n *Minter) NewWorkbench(conn *connection.Conn, account, purpose string) *Workbench {
	return &Workbench{minter: n, Conn: conn, Account: account, purpose: purpose}
}

// Mint has creator make a throwaway token.
func (w *Workbench) Mint(ctx context.Context, creator keepitapi.Client, g grant.Grant) (*Minted, error) {
	return w.MintOrder(ctx, creator, Order{Grant: g, ID: marker.NewTokenID()})
}

// MintOrder is Mint for a caller that chooses the token's id or credentials.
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
	w.minter.Withdraw(ctx, &token.Record)
}

// Works signs in with a token that has worked before. The record of one that
// still does stays until it is deleted, and that of one that does not needs no
// listing to confirm its end.
func (w *Workbench) Works(ctx context.Context, token *Minted) (bool, error) {
	works, err := w.Conn.Client.Accepts(ctx, token.Credentials())
	if works && instant.HasPassed(token.EndedBy) {
		token.EndedBy = time.Time{}
	} else if !works && err == nil {
		token.EndedBy = time.Now()
	}
	return works, err
}

// ByDate returns a life that Keepit's clock ends after about d.
func (w *Workbench) ByDate(d time.Duration) grant.Life {
	return grant.Life{Date: time.Now().Add(w.Conn.Client.Skew().Most + d + time.Second).Truncate(time.Second)}
}

// Clear deletes the tokens that are left.
func (w *Workbench) Clear() {
	var deletions sync.WaitGroup
	for _, token := range w.tokens {
		deletions.Go(func() { w.minter.Discard(token) })
	}
	deletions.Wait()
	w.tokens = nil
}

// AwaitEnd waits until Keepit should have expired a token.
func (w *Workbench) AwaitEnd(ctx context.Context, token *Minted) error {
	end := token.EndedBy
	if !token.SentExpires.IsZero() {
		end = w.Conn.Client.Skew().Latest(token.SentExpires)
	}
	if !pace.PauseUntil(ctx, end.Add(expirySlack)) {
		return problem.Limitedf("the request ends before a throwaway token has expired")
	}
	return nil
}
