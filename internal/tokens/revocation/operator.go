package revocation

import (
	"context"
	"errors"
	"fmt"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// RevokeToken deletes a token whatever its lease says. With force, the record is deleted even if that fails.
func (r *Revoker) RevokeToken(ctx context.Context, s ledger.Summary, force bool, w *problem.Warnings) error {
	ctx = pace.WithPriority(ctx, pace.Revocation)
	if s.Standing == ledger.Held {
		return problem.Limitedf("token %s is still being issued; try again in a moment", s.ID)
	}
	record, err := r.ledger.Get(ctx, s.Role(), s.ID)
	if errors.Is(err, store.ErrDamaged) {
		return r.deleteDamagedRecord(ctx, s, force, w)
	}
	if err != nil {
		return err
	}
	// The index may have a record whose write failed and did not land.
	token := s.Target()
	if record != nil {
		token = record.Target()
	} else if indexed, _ := r.ledger.Find(s.ID); !indexed.Standing.IsIdle() {
		return nil // The token has just been deleted.
	}
	// The record is marked first, so that the lease cannot be renewed wherever the rest fails.
	if err := r.ledger.MarkRevoking(ctx, token); err != nil {
		return err
	}
	switch p := r.revoke(ctx, token, withRetries); {
	case p.next == deleteRecord:
	case force:
		w.Warnf("the record is dropped, but the token may still work: %s", p.reason)
		return r.ledger.DeleteRecordOfGoneToken(ctx, token)
	case p.next == retry:
		return fmt.Errorf("%w; the deletion is tried again until it succeeds", p.reason)
	case p.next == setAside:
		w.Warnf("the token could not be deleted, as the root credential no longer reaches account %s; "+
			"if that account has only moved, the token works until it expires, so delete it at Keepit", token.AccountID)
	case !token.IsNamed():
		return p.reason
	default:
		w.Warnf("%s", p.reason)
	}
	return nil
}

// deleteDamagedRecord leaves the token to its lease, which knows its name and its account.
func (r *Revoker) deleteDamagedRecord(ctx context.Context, s ledger.Summary, force bool, w *problem.Warnings) error {
	if !force {
		return problem.Invalidf("the record of token %s is damaged, so the token's name at Keepit is not known; "+
			"revoke its lease, or add force=true to delete the record alone", s.ID)
	}
	w.Warnf("the damaged record is dropped, but the token may still work: revoke its lease, or run tidy to delete it")
	return r.ledger.DeleteRecordOnly(ctx, s)
}
