// Package probe asks Keepit, on throwaway tokens, what its documents leave open.
// Each question has one probe, which rotation and the self-test share. A doubt
// is never a yes, and only what was seen to happen is remembered for long.
package probe

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/vault/server"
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
			if bench.DeleteTokens(); a.isFirm() {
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

const day = 24 * time.Hour

// Question is one thing that rotation must know of Keepit.
type Question struct {
	Name    string
	ask     func(*Bench, context.Context) string
	memory  time.Duration // of a firm answer
	whether string
}

// The first four are asked in this order on one bench, as later ones use the
// tokens of earlier ones. Each of the others has a bench to itself.
var (
	ChildTokens   = Question{"child_tokens", (*Bench).childTokens, time.Hour, "a token that the root made can create tokens"}
	DeletesMaker  = Question{"delete_parent", (*Bench).deletesMaker, time.Hour, "a token can delete the one that made it"}
	NoCascade     = Question{"no_cascade", (*Bench).noCascade, time.Hour, "deleting a token ends those that it made"}
	OutlivesMaker = Question{"outlives_parent", (*Bench).outlivesMaker, time.Hour, "a token ends when the one that made it expires"}

	ListsExpires       = Question{"listing_shows_expires", (*Bench).listsExpires, day, "listings show a token's expires"}
	UpdateKeepsExpires = Question{"update_keeps_expires", (*Bench).updateKeepsExpires, day, "a change of password removes an expires"}
	UpdateKeepsStart   = Question{"update_keeps_start", (*Bench).updateKeepsStart, day, "a change of password starts a token's lifetime again"}
)

const noFamily = "no token made by an API token could be had"

// LikeRoot is for a token that must manage tokens. Its password never leaves the plugin.
func (b *Bench) LikeRoot() grant.Grant { return grant.Grant{ACL: b.Conn.Root.Role()} }

// As returns a client that signs as a throwaway token.
func (b *Bench) As(token *Token) keepitapi.Client { return b.Conn.Client.As(token.Credentials()) }

func (b *Bench) childTokens(ctx context.Context) string {
	b.maker = b.Working(ctx, b.Conn.Client, b.LikeRoot(), "the root cannot create tokens")
	b.child = b.Working(ctx, b.As(b.maker), b.LikeRoot(), "a token that the root made cannot create tokens")
	return "a token that the root made can create tokens"
}

func (b *Bench) deletesMaker(ctx context.Context) string {
	b.Assume(b.child.Known, noFamily)
	b.Require(b.Deletes(ctx, b.As(b.child), b.maker, "a token cannot delete the one that made it"), "a deleted token still works")
	return "a token can delete the one that made it"
}

func (b *Bench) noCascade(ctx context.Context) string {
	b.Assume(b.child.Known, noFamily)
	b.Assume(!slices.Contains(b.tokens, b.maker) || b.Deletes(ctx, b.Conn.Client, b.maker, ""), "the parent could not be deleted")
	// One rejection is too little to go by.
	b.Require(b.Works(ctx, b.child, b.child.Password), "deleting a token also ends those that it made")
	return "a token outlives the deletion of the one that made it"
}

func (b *Bench) outlivesMaker(ctx context.Context) string {
	maker := b.Expiring(ctx, b.Conn.Root.Role(), false)
	child := b.Working(ctx, b.As(maker), grant.Grant{ACL: b.ACL}, "")
	b.Assume(!b.Outlives(ctx, maker), "the parent was not seen to expire")
	b.Require(b.Works(ctx, child, child.Password), "a token ends when the one that made it expires")
	return "a token outlives the expiry of the one that made it"
}

func (b *Bench) listsExpires(ctx context.Context) string {
	token := b.Mint(ctx, b.Conn.Client, mint.Order{Grant: grant.Grant{ACL: b.ACL, Life: b.ByDate(LongestLife)}}, "")
	if list, err := b.Conn.AwaitListed(ctx, b.Account, token.Username, 2*connection.LongestLag, b.Conn.Timeout()); b.Called(err, "") {
		listed := list.Tokens[token.Username]
		b.Require(!listed.Expires.IsZero() || listed.OddExpires, "listings do not show a token's expires")
	}
	return "listings show a token's expires"
}

func (b *Bench) updateKeepsExpires(ctx context.Context) string {
	b.EndsDespite(ctx, true, func(token *Token) { b.Update(ctx, b.Conn.Client, token, b.NewPassword(ctx), grant.Life{}, "") },
		"on this account a change of password removes an expires that is not sent again; where Keepit's listing hides it, use a dynamic role")
	return "a change of password that sends no expires keeps it"
}

func (b *Bench) updateKeepsStart(ctx context.Context) string {
	b.EndsDespite(ctx, false, func(token *Token) { b.Update(ctx, b.Conn.Client, token, b.NewPassword(ctx), token.Life, "") },
		"on this account a change of password starts a token's lifetime again; use a token that has an expires, or no limit")
	return "a change of password does not start a token's lifetime again"
}

// EndsDespite requires that a token ends on time although touch, two thirds into
// its lifetime, might lengthen that. It is a no only if one that was left alone ends.
func (b *Bench) EndsDespite(ctx context.Context, byDate bool, touch func(*Token), otherwise string) {
	control, subject := b.Expiring(ctx, b.ACL, byDate), b.Expiring(ctx, b.ACL, byDate)
	b.wait(ctx, time.Until(subject.IssuedAt.Add(subject.Life.Span*2/3)))
	touched, former := time.Now(), subject.Password
	touch(subject)
	// Either password may be in effect, and one rejection is too little to go by.
	if b.Outlives(ctx, subject, former, subject.Password) {
		b.Assume(!b.Outlives(ctx, control), "a token that was left alone was not seen to expire either")
		b.Require(false, otherwise)
	}
	b.Assume(byDate || time.Since(touched) < subject.Life.Span-time.Second, "Keepit was so slow that a lifetime which had started again would be over as well")
}
