package probe

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const day = 24 * time.Hour

// Question is one thing that rotation must know of Keepit.
type Question struct {
	Name    string
	ask     func(*Bench, context.Context) Answer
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

var noFamily = Doubt("no token made by an API token could be had", nil)

// LikeRoot is for a token that must manage tokens. Its password never leaves the plugin.
func (b *Bench) LikeRoot() grant.Grant { return grant.Grant{ACL: b.Conn.Root.Role()} }

// As returns a client that signs as a throwaway token.
func (b *Bench) As(token *Token) keepitapi.Client { return b.Conn.Client.As(token.Credentials()) }

func (b *Bench) childTokens(ctx context.Context) Answer {
	maker, err := b.Working(ctx, b.Conn.Client, b.LikeRoot())
	if err != nil {
		return Failed("the root cannot create tokens", err)
	}
	child, err := b.Working(ctx, b.As(maker), b.LikeRoot())
	if err != nil {
		return Failed("a token that the root made cannot create tokens", err)
	}
	b.maker, b.child = maker, child
	return Holds("a token that the root made can create tokens")
}

func (b *Bench) deletesMaker(ctx context.Context) Answer {
	if b.child == nil {
		return noFamily
	}
	return b.Deletes(ctx, b.As(b.child), b.maker, "a token can delete the one that made it", "a token cannot delete the one that made it")
}

func (b *Bench) noCascade(ctx context.Context) Answer {
	if b.child == nil {
		return noFamily
	}
	if slices.Contains(b.tokens, b.maker) {
		if a := b.Deletes(ctx, b.Conn.Client, b.maker, "", ""); a.Verdict != Yes {
			return Doubt("the parent could not be deleted", a.Cause)
		}
	}
	works, err := b.Works(ctx, b.child, b.child.Password) // One rejection is too little to go by.
	return Seen(works, err, "a token outlives the deletion of the one that made it", "deleting a token also ends those that it made")
}

func (b *Bench) outlivesMaker(ctx context.Context) Answer {
	maker, err := b.Expiring(ctx, b.Conn.Root.Role(), false)
	if err != nil {
		return Doubt("no working token like the root could be had", err)
	}
	child, err := b.Working(ctx, b.As(maker), grant.Grant{ACL: b.ACL})
	if err != nil {
		return Doubt(noFamily.Detail, err)
	}
	if works, err := b.Outlives(ctx, maker); works || err != nil {
		return Doubt("the parent was not seen to expire", err)
	}
	works, err := b.Works(ctx, child, child.Password)
	return Seen(works, err, "a token outlives the expiry of the one that made it", "a token ends when the one that made it expires")
}

func (b *Bench) listsExpires(ctx context.Context) Answer {
	token, err := b.Mint(ctx, b.Conn.Client, mint.Order{Grant: grant.Grant{ACL: b.ACL, Life: b.ByDate(LongestLife)}})
	if err != nil {
		return Doubt("no token with an expires could be had", err)
	}
	list, err := b.Conn.AwaitListed(ctx, b.Account, token.Username, 2*connection.LongestLag, b.Conn.Timeout())
	if err != nil {
		return Doubt("no listing shows the token", err)
	}
	listed := list.Tokens[token.Username]
	return Seen(!listed.Expires.IsZero() || listed.OddExpires, nil, "listings show a token's expires", "listings do not show a token's expires")
}

func (b *Bench) updateKeepsExpires(ctx context.Context) Answer {
	return b.EndsDespite(ctx, true, func(token *Token) error { return b.Update(ctx, b.Conn.Client, token, keepitapi.TokenUpdate{}) },
		"a change of password that sends no expires keeps it",
		"on this account a change of password removes an expires that is not sent again; where Keepit's listing hides it, use a dynamic role")
}

func (b *Bench) updateKeepsStart(ctx context.Context) Answer {
	return b.EndsDespite(ctx, false, func(token *Token) error { return b.Update(ctx, b.Conn.Client, token, token.Limits()) },
		"a change of password does not start a token's lifetime again",
		"on this account a change of password starts a token's lifetime again; use a token that has an expires, or no limit")
}

// EndsDespite says whether a token ends on time although touch, two thirds into
// its life, might lengthen that. It is a no only if one that was left alone ends.
func (b *Bench) EndsDespite(ctx context.Context, byDate bool, touch func(*Token) error, ifSo, ifNot string) Answer {
	var control, subject *Token
	var err error
	if control, err = b.Expiring(ctx, b.ACL, byDate); err == nil {
		subject, err = b.Expiring(ctx, b.ACL, byDate)
	}
	if err != nil {
		return Doubt("no working token with a short life could be had", err)
	}
	pace.PauseUntil(ctx, subject.IssuedAt.Add(subject.life.Span*2/3))
	touched, former := time.Now(), subject.Password
	if err := touch(subject); err != nil {
		return Doubt("a call failed", err)
	}
	// Either password may be in effect, and one rejection is too little to go by.
	switch works, err := b.Outlives(ctx, subject, former, subject.Password); {
	case err != nil:
		return Doubt("a sign-in failed", err)
	case !works && !byDate && time.Since(touched) >= subject.life.Span-time.Second:
		return Doubt("Keepit was so slow that a lifetime which had started again would be over as well", nil)
	case !works:
		return Holds("%s", ifSo)
	}
	if works, err := b.Outlives(ctx, control); works || err != nil {
		return Doubt("a token that was left alone was not seen to expire either", err)
	}
	return Broken("%s", ifNot)
}

// Limits returns an update that sends the token's limit again.
func (t *Token) Limits() keepitapi.TokenUpdate {
	if t.life.Span > 0 {
		return keepitapi.TokenUpdate{Lifetime: period.HoursMinutesSeconds(t.life.Span)}
	}
	return keepitapi.TokenUpdate{Expires: instant.Format(t.life.Date)}
}
