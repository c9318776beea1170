package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// Accepts signs in with a token's name and a password. Keepit may remember a good sign-in
// for some minutes, so only the first with a password shows that the token still has it.
func (b *Bench) Accepts(ctx context.Context, token *Token, password string) bool {
	who := keepitapi.Credentials{Username: token.Username, Password: password}
	account, err := b.Conn.Client.As(who).WhoAmI(ctx)
	if keepitapi.IsRejection(err) || !b.Called(err, "") {
		return false
	}
	token.SignsInTo = account
	token.usedPasswords = append(token.usedPasswords, password)
	return true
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
			b.LagMeasured = true
			return true
		}
	}
	return false
}

// AwaitKnown waits out Keepit's lag for a token that must not sign in yet.
func (b *Bench) AwaitKnown(ctx context.Context, token *Token) {
	b.wait(ctx, time.Until(token.IssuedAt.Add(b.Lag)))
}

// LateSignIn is a sign-in that Keepit accepted after the token or the password had ended.
type LateSignIn struct {
	// What says what had ended, such as "a deleted token".
	What        string
	Credentials keepitapi.Credentials
	EndedAt     time.Time
}

// NoteLateSignIn notes that a token's password has just worked although it had ended.
func (b *Bench) NoteLateSignIn(what string, token *Token, password string, endedAt time.Time) {
	who := keepitapi.Credentials{Username: token.Username, Password: password}
	b.LateSignIns = append(b.LateSignIns, LateSignIn{What: what, Credentials: who, EndedAt: endedAt})
}
