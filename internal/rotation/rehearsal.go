package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
)

// lagProofLife leaves a throwaway token time for it and its child to become known.
const lagProofLife = 30 * time.Second

// tryReplacement rehearses a replacement on throwaway tokens. Leases are the
// root's children, and so is its successor: all must survive it.
func (o *Root) tryReplacement(ctx context.Context, conn *connection.Conn, rootExpires bool) error {
	bench := o.minter.NewWorkbench(conn, conn.Root.AccountID, "rehearsal of a root rotation")
	defer bench.Clear()

	parent, err := standIn(ctx, bench, rootExpires)
	if err != nil {
		return ruledOutBy(err, "the root cannot create tokens")
	}
	child, err := bench.Mint(ctx, conn.Client.As(parent.Credentials()), likeRoot(conn, mint.ThrowawayLife))
	if err != nil {
		return ruledOutBy(err, "a token that the root made cannot create tokens")
	}
	if err := awaitSignIn(ctx, conn, child); err != nil {
		return err
	}
	asMade := *parent
	// Sign-ins show what a delete did, whatever Keepit answers.
	refusal := conn.Client.As(child.Credentials()).DeleteToken(ctx, parent.AccountID, parent.Username)
	if refusal != nil && !keepitapi.IsRefusal(refusal) && !keepitapi.IsRejection(refusal) {
		return refusal
	}

	ifItWorks := cannotReplace("a deleted token still works")
	if refusal != nil {
		ifItWorks = cannotReplace("a token cannot delete the one that made it: " + refusal.Error())
	}
	if err := expectSignIn(ctx, bench, parent, false, ifItWorks); err != nil {
		return err
	}

	bench.Gone(ctx, parent)
	if err := expectSignIn(ctx, bench, child, true, "deleting a token also ends those that it made"); err != nil || !rootExpires {
		return err
	}
	if err := bench.AwaitEnd(ctx, &asMade); err != nil {
		return err
	}
	return expectSignIn(ctx, bench, child, true, "a token ends when the one that made it expires")
}

// standIn returns a working token like the root. If the root expires, so does it, and soon.
func standIn(ctx context.Context, bench *mint.Workbench, expires bool) (*mint.Minted, error) {
	conn, life := bench.Conn, mint.ThrowawayLife
	if expires {
		token, err := bench.Mint(ctx, conn.Client, likeRoot(conn, grant.MinLife))
		if err != nil {
			return nil, err
		}
		if works, err := conn.Client.Accepts(ctx, token.Credentials()); works || err != nil {
			return token, err
		}
		life = lagProofLife
	}
	token, err := bench.Mint(ctx, conn.Client, likeRoot(conn, life))
	if err != nil {
		return nil, err
	}
	return token, awaitSignIn(ctx, conn, token)
}

func likeRoot(conn *connection.Conn, life time.Duration) grant.Grant {
	return grant.Grant{ACL: conn.Root.Role(), Life: grant.Life{Span: life}}
}

func expectSignIn(ctx context.Context, bench *mint.Workbench, token *mint.Minted, want bool, otherwise cannotReplace) error {
	works, err := bench.Works(ctx, token)
	if err == nil && works != want {
		return otherwise
	}
	return err
}
