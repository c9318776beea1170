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

// doubtMemory is how long a refusal or a doubt spares Keepit the same question.
const doubtMemory = time.Minute

// Verdict is yes where Keepit is as the engine would like it.
type Verdict int

// The verdicts.
const (
	CannotTell Verdict = iota
	Yes
	No
)

// String is the verdict as a self-test reports it.
func (v Verdict) String() string { return [...]string{"unknown", "pass", "fail"}[v] }

// Answer is what a probe found.
type Answer struct {
	Verdict Verdict
	Detail  string
	// Cause, if there is one, may have Keepit's words. A Prober adds it to Detail.
	Cause error
	// Refused is a no that Keepit only said. Any other was seen to happen.
	Refused bool
	at      time.Time
}

func (a Answer) isFirm() bool { return a.Verdict != CannotTell && !a.Refused }

// Prober asks the questions for one mount, and remembers the answers.
type Prober struct {
	minter  *mint.Minter
	view    *server.View
	answers *memo.Memory[key, Answer]
}

// key stands for a question together with those that are asked before it.
type key struct {
	connection.Key
	account, question string
}

// New returns a mount's Prober.
func New(conns *connection.Source, minter *mint.Minter, view *server.View) *Prober {
	return &Prober{minter, view, memo.New[key, Answer](conns.Lifetime(), day)}
}

// CanReplaceRoot rehearses a replacement. Leases are the root's children, and
// so is its successor: all must survive it.
func (p *Prober) CanReplaceRoot(ctx context.Context, conn *connection.Conn, rootExpires bool) (Answer, error) {
	if rootExpires {
		return p.ask(ctx, conn, conn.Root.AccountID, ChildTokens, DeletesMaker, NoCascade, OutlivesMaker)
	}
	return p.ask(ctx, conn, conn.Root.AccountID, ChildTokens, DeletesMaker, NoCascade)
}

// ListsExpires says whether listings show a token's expires.
func (p *Prober) ListsExpires(ctx context.Context, conn *connection.Conn) (Answer, error) {
	return p.ask(ctx, conn, conn.AccountID, ListsExpires)
}

// UpdateKeepsLife says whether a change of password leaves a token's life as it
// is. It could lengthen it in two ways: by clearing an expires that listings do
// not show, so that it cannot be sent again, and by starting a lifetime again.
func (p *Prober) UpdateKeepsLife(ctx context.Context, conn *connection.Conn, list *keepitapi.Listing, token *keepitapi.ListedToken) (a Answer, err error) {
	a.Verdict = Yes
	if !list.ShowsExpires {
		if a, err = p.ListsExpires(ctx, conn); err == nil && a.Verdict != Yes {
			a, err = p.ask(ctx, conn, conn.AccountID, UpdateKeepsExpires)
		}
	}
	// A doubt about the one way must not hide proof of the other.
	if err == nil && a.Verdict != No && token.Lifetime.Value() != "" {
		if restart, err := p.ask(ctx, conn, conn.AccountID, UpdateKeepsStart); restart.Verdict != Yes {
			return restart, err
		}
	}
	return a, err
}

// ask returns the first answer that is not yes, or else the last. An error is a
// failure of Keepit or of storage, which says nothing and is not remembered.
func (p *Prober) ask(ctx context.Context, conn *connection.Conn, account string, questions ...Question) (Answer, error) {
	last := questions[len(questions)-1]
	k := key{conn.Key(), account, last.Name}
	known, since, _ := p.answers.Peek(k)
	if age := time.Since(known.at); age < doubtMemory || (known.isFirm() && age < last.memory) {
		since = time.Time{}
	}
	a, err := p.answers.Since(ctx, k, since, func(ctx context.Context) (a Answer, _ error) {
		acl := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings)).Lowest()
		// One refusal is too little to go by, and a second attempt leaves more room to a Keepit that is slow.
		for _, brief := range []time.Duration{shortestLife, 20 * time.Second} {
			bench := p.NewBench(Setting{Conn: conn, Account: account, ACL: acl, Purpose: "trial before a rotation", Brief: brief})
			for _, q := range questions {
				if a = bench.Ask(ctx, q); a.Verdict != Yes {
					break
				}
			}
			if bench.Clear(); a.isFirm() {
				break
			} else if a.Cause != nil && !keepitapi.IsRefusal(a.Cause) {
				return Answer{}, a.Cause
			}
		}
		return a, nil
	})
	if a.Cause != nil {
		a.Detail += ": " + a.Cause.Error()
	}
	return a, err
}
