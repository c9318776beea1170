package probe

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// Accepts signs in with a token's name and a password.
func (b *Bench) Accepts(ctx context.Context, token *Token, password string) bool {
	_, err := b.Conn.Client.As(keepitapi.Credentials{Username: token.Username, Password: password}).WhoAmI(ctx)
	return !keepitapi.IsRejection(err) && b.Called(err, "")
}

// SignsIn waits for Keepit to know a token's password, which it took at the given
// time, and learns the lag. There are three tries, as each may count toward a lock-out.
func (b *Bench) SignsIn(ctx context.Context, token *Token, given time.Time) bool {
	pauses := []time.Duration{time.Until(given.Add(b.Lag)), 4 * time.Second, 8 * time.Second}
	for try, pause := range pauses {
		b.wait(ctx, pause)
		if try > 0 && ctx.Err() == nil {
			b.Lag = time.Since(given)
		}
		if b.Accepts(ctx, token, token.Password) {
			token.Known = true
			return true
		}
	}
	return false
}

// Works signs in with a token that has worked before, and then with any other passwords.
func (b *Bench) Works(ctx context.Context, token *Token, others ...string) bool {
	passwords := append([]string{token.Password}, others...)
	works := slices.ContainsFunc(passwords, func(password string) bool { return b.Accepts(ctx, token, password) })
	if !works && ctx.Err() == nil {
		// The token was seen to end, so its record needs no listing to confirm that.
		token.EndedBy = time.Now()
	} else if works && instant.HasPassed(token.EndedBy) {
		// The token has outlived its limit, so its record stays until it is deleted.
		token.EndedBy = time.Time{}
	}
	return works
}
