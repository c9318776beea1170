// Package probe asks Keepit, on throwaway tokens, what its documents leave open.
// Each question has one probe, which rotation and the self-test share. A doubt
// is never a yes, and only what was seen to happen is remembered for long.
package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/memo"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
)

// attemptBudget bounds one attempt, which outlasts a caller who gives up.
const attemptBudget = 2 * time.Minute

// attempts are the shortest lives of the tokens in each. One refusal is too
// little to go by, and the second leaves more room to a Keepit that is slow.
var attempts = []time.Duration{shortestLife, 20 * time.Second}

// Prober asks the questions for one mount, and remembers the answers.
type Prober struct {
	minter    *mint.Minter
	passwords server.Passwords
	answers   *memo.Memory[key, Answer]
}

// key stands for a question together with those that are asked before it.
type key struct {
	connection.Key
	account, question string
}

// New returns a mount's Prober.
func New(conns *connection.Source, minter *mint.Minter, passwords server.Passwords) *Prober {
	return &Prober{minter, passwords, memo.New[key, Answer](conns.Lifetime(), day)}
}

// CanReplaceRoot rehearses a replacement. Leases are the root's children, and
// so is its successor: all must survive it.
func (p *Prober) CanReplaceRoot(ctx context.Context, conn *connection.Conn, rootExpires bool) (Answer, error) {
	questions := []Question{ChildTokens, DeletesMaker, NoCascade}
	if rootExpires {
		questions = append(questions, OutlivesMaker)
	}
	return p.ask(ctx, conn, conn.Root.AccountID, questions...)
}

// ListsExpires says whether listings show a token's expires.
func (p *Prober) ListsExpires(ctx context.Context, conn *connection.Conn) (Answer, error) {
	return p.ask(ctx, conn, conn.AccountID, ListsExpires)
}

// UpdateKeepsLife says whether a change of password leaves a token's life as it
// is. It could lengthen it in two ways: by clearing an expires that listings do
// not show, so that it cannot be sent again, and by starting a lifetime again.
func (p *Prober) UpdateKeepsLife(ctx context.Context, conn *connection.Conn, list *keepitapi.Listing, token *keepitapi.ListedToken) (a Answer, err error) {
	a = Holds("the token has no limit that a change of password could lengthen")
	if !list.ShowsExpires {
		if a, err = p.ListsExpires(ctx, conn); err == nil && a.Verdict != Yes {
			a, err = p.ask(ctx, conn, conn.AccountID, UpdateKeepsExpires)
		}
	}
	if err != nil || a.Verdict == No || token.Lifetime.Value() == "" {
		return a, err
	}
	// A doubt about the one way must not hide proof of the other.
	if restart, err := p.ask(ctx, conn, conn.AccountID, UpdateKeepsStart); restart.Verdict != Yes {
		return restart, err
	}
	return a, nil
}

// ask returns the first answer that is not yes, or else the last. An error is a
// failure of Keepit or of storage, which says nothing and is not remembered.
func (p *Prober) ask(ctx context.Context, conn *connection.Conn, account string, questions ...Question) (Answer, error) {
	last := questions[len(questions)-1]
	k := key{conn.Key(), account, last.Name}
	var since time.Time
	if known, askedAt, ok := p.answers.Peek(k); ok && !known.stillServes(last) {
		since = askedAt
	}
	a, err := p.answers.Since(ctx, k, since, func(ctx context.Context) (a Answer, err error) {
		acl := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings)).Lowest()
		for _, brief := range attempts {
			bench := p.NewBench(Setting{Conn: conn, Account: account, ACL: acl, Purpose: "trial before a rotation", Brief: brief})
			if a = bench.attempt(ctx, questions); a.isFirm() || a.failure() != nil {
				break
			}
		}
		return a, a.failure()
	})
	if a.Cause != nil {
		a.Detail += ": " + a.Cause.Error()
	}
	return a, err
}

func (b *Bench) attempt(ctx context.Context, questions []Question) (a Answer) {
	ctx, cancel := context.WithTimeout(ctx, attemptBudget)
	defer cancel()
	defer b.Clear()
	for _, q := range questions {
		if a = b.Ask(ctx, q); a.Verdict != Yes {
			break
		}
	}
	return a
}

// Ask asks a question afresh. A firm answer is remembered, unless an earlier
// one on this bench was not yes: then that one stands for it.
func (b *Bench) Ask(ctx context.Context, q Question) Answer {
	a := q.ask(b, ctx)
	if a.at = time.Now(); a.Verdict == CannotTell {
		a.Detail = "whether " + q.whether + " could not be tried: " + a.Detail
	}
	if b.standing.at.IsZero() || b.standing.Verdict == Yes {
		b.standing = a
	}
	if b.standing.isFirm() {
		b.prober.answers.Put(key{b.Conn.Key(), b.Account, q.Name}, b.standing, a.at)
	}
	return a
}
