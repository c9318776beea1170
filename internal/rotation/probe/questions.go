package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

const day = 24 * time.Hour

// Question is one thing that rotation must know of Keepit.
type Question struct {
	// Name is the question's name as a check of the self-test.
	Name string

	// steps try it, and return the detail of a Yes.
	steps func(*Bench, context.Context) string
	// memory is how long a firm answer is remembered.
	memory time.Duration
	// whether completes the sentence "whether ... could not be tried".
	whether string
}

// These are about a replacement of the root. The first three are asked in this order on one
// bench, as later ones use the tokens of earlier ones. The fourth makes its own.
var (
	ChildTokens = Question{
		Name:    "child_tokens",
		steps:   (*Bench).childTokens,
		memory:  time.Hour,
		whether: "a token that the root made can create tokens",
	}
	DeletesMaker = Question{
		Name:    "delete_parent",
		steps:   (*Bench).deletesMaker,
		memory:  time.Hour,
		whether: "a token can delete the one that made it",
	}
	NoCascade = Question{
		Name:    "no_cascade",
		steps:   (*Bench).noCascade,
		memory:  time.Hour,
		whether: "deleting a token ends those that it made",
	}
	OutlivesMaker = Question{
		Name:    "outlives_parent",
		steps:   (*Bench).outlivesMaker,
		memory:  time.Hour,
		whether: "a token ends when the one that made it expires",
	}
)

// Each of these has a bench to itself.
var (
	ListsExpires = Question{
		Name:    "listing_shows_expires",
		steps:   (*Bench).listsExpires,
		memory:  day,
		whether: "listings show a token's expires",
	}
	UpdateKeepsExpires = Question{
		Name:    "update_keeps_expires",
		steps:   (*Bench).updateKeepsExpires,
		memory:  day,
		whether: "a change of password removes an expires",
	}
	UpdateKeepsStart = Question{
		Name:    "update_keeps_start",
		steps:   (*Bench).updateKeepsStart,
		memory:  day,
		whether: "a change of password starts a token's lifetime again",
	}
)

// needsChild ends a try that has no child to work with. If a call failed to make one, that is the cause here too.
func (b *Bench) needsChild() {
	if !b.child.Known && b.overall.Verdict == CannotTell {
		b.Called(b.overall.Cause, "")
	}
	b.Assume(b.child.Known, "no token made by an API token could be had")
}

func (b *Bench) childTokens(ctx context.Context) string {
	b.maker = b.MintWorking(ctx, b.Conn.Client, b.LikeRoot(), "the root cannot create tokens")
	const cannotCreate = "a token that the root made cannot create tokens"
	// The witness is the older, so Keepit knows it by the time that the child has signed in.
	b.witness = b.Mint(ctx, b.As(b.maker), mint.Order{Grant: grant.Grant{ACL: b.ACL}}, cannotCreate)
	b.child = b.MintWorking(ctx, b.As(b.maker), b.LikeRoot(), cannotCreate)
	return "a token that the root made can create tokens"
}

func (b *Bench) deletesMaker(ctx context.Context) string {
	b.needsChild()
	deleted := b.Deletes(ctx, b.As(b.child), b.maker, "a token cannot delete the one that made it")
	b.Require(deleted, "a deleted token still works")
	return "a token can delete the one that made it"
}

func (b *Bench) noCascade(ctx context.Context) string {
	b.needsChild()
	if !b.maker.Deleted {
		b.Assume(b.Deletes(ctx, b.Conn.Client, b.maker, ""), "the parent could not be deleted")
	}
	// The password is tried twice, as one rejection is too little to go by.
	b.Require(b.Exists(ctx, b.witness, b.witness.Password), "deleting a token also ends those that it made")
	return "a token outlives the deletion of the one that made it"
}

func (b *Bench) outlivesMaker(ctx context.Context) string {
	b.maker = b.MintShortLived(ctx, b.Conn.Root.Role(), ByLifetime)
	b.witness = b.Mint(ctx, b.As(b.maker), mint.Order{Grant: grant.Grant{ACL: b.ACL}}, "")
	b.maker.LifeFrom = time.Now() // A lifetime may count from the last use.
	b.Assume(!b.Outlives(ctx, b.maker), "the parent was not seen to expire")
	b.Require(b.Exists(ctx, b.witness, b.witness.Password), "a token ends when the one that made it expires")
	return "a token outlives the expiry of the one that made it"
}

func (b *Bench) listsExpires(ctx context.Context) string {
	order := mint.Order{Grant: grant.Grant{ACL: b.ACL, Life: b.ExpiresIn(LongestLife)}}
	token := b.Mint(ctx, b.Conn.Client, order, "")
	list, err := b.Conn.AwaitListed(ctx, b.Account, token.Username, 2*connection.LongestLag, b.Conn.Timeout())
	if b.Called(err, "") {
		listed := list.Tokens[token.Username]
		b.Require(!listed.Expires.IsZero() || listed.OddExpires, "listings do not show a token's expires")
	}
	return "listings show a token's expires"
}

func (b *Bench) updateKeepsExpires(ctx context.Context) string {
	changePassword := func(token *Token) {
		b.Update(ctx, b.Conn.Client, token, Change{Password: b.NewPassword(ctx)}, "")
	}
	b.EndsDespite(ctx, ByExpires, changePassword,
		"on this account a change of password removes an expires that is not sent again; "+
			"where Keepit's listing hides it, use a dynamic role")
	return "a change of password that sends no expires keeps it"
}

func (b *Bench) updateKeepsStart(ctx context.Context) string {
	changePassword := func(token *Token) {
		b.Update(ctx, b.Conn.Client, token, Change{Password: b.NewPassword(ctx), Life: token.Life}, "")
	}
	b.EndsDespite(ctx, ByLifetime, changePassword,
		"on this account a change of password starts a token's lifetime again; "+
			"use a token that has an expires, or no limit")
	return "a change of password does not start a token's lifetime again"
}
