package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// matchingBudget ends RevokeMatching before the CLI's own time-out of a minute.
const matchingBudget = 55 * time.Second

// Filter picks leased tokens. Each field that is set must match, so the zero Filter picks all.
type Filter struct {
	EntityID string
	Role     string
	// Account includes the accounts below it.
	Account string
}

// Report is what RevokeMatching found and did.
type Report struct {
	DryRun bool
	// TokenIDs are those of the tokens that matched, sorted.
	TokenIDs []string
	Revoked  int
	// StaticRoles are those in the filter's accounts, or all of them. They are never touched.
	StaticRoles []string
}

// Summary is the report in one line.
func (r *Report) Summary() string {
	done := fmt.Sprintf("%d revoked", r.Revoked)
	if r.DryRun {
		done = "none revoked in this dry run"
	}
	return fmt.Sprintf("%s matched, %s; %s not touched",
		plain.Count(len(r.TokenIDs), "token"), done, plain.Count(len(r.StaticRoles), "static role"))
}

// RevokeMatching deletes the leased tokens that a filter picks, also those that are being
// issued. It marks all of them first, so that none is renewed and the sweep deletes any
// that are left. It succeeds only if all are gone.
func (r *Revoker) RevokeMatching(ctx context.Context, f Filter, dryRun bool, w *problem.Warnings) (*Report, error) {
	ctx, cancel := context.WithTimeout(pace.WithPriority(ctx, pace.Revocation), matchingBudget)
	defer cancel()
	inAccounts, err := r.accountFilter(ctx, f.Account)
	if err != nil {
		return nil, err
	}
	matches := func(s ledger.Summary) bool {
		return s.Role() != store.EngineRole && inAccounts(s.Account()) &&
			(f.Role == "" || s.Role() == f.Role) &&
			(f.EntityID == "" || s.Requester().EntityID == f.EntityID)
	}
	find := r.ledger.Recall
	if dryRun {
		find = r.ledger.Matching
	}
	records, err := find(ctx, matches)
	if err != nil {
		return nil, fmt.Errorf("nothing is revoked, as the mount's records could not all be read: %w", err)
	}

	report := &Report{DryRun: dryRun, StaticRoles: r.staticRolesIn(ctx, inAccounts, w)}
	for _, s := range records {
		report.TokenIDs = append(report.TokenIDs, s.ID)
	}
	slices.Sort(report.TokenIDs)
	if len(records) == 0 {
		w.Warnf("no token matches; an id or a name has to match exactly, and tokens/ lists those that the mount has")
	}
	var rest remains
	if !dryRun {
		unmarked := r.storeMarks(ctx, records)
		rest = r.drain(ctx, records)
		if rest.left+rest.outOfReach > 0 {
			return nil, unfinished(len(records), rest, unmarked)
		}
		report.Revoked = len(records) - rest.neverSeen
	}
	return report, r.warnOfUnknown(ctx, rest, w)
}

// accountFilter returns a test for an account and those below it. Without an account, all pass.
func (r *Revoker) accountFilter(ctx context.Context, account string) (func(string) bool, error) {
	if account == "" {
		return func(string) bool { return true }, nil
	}
	conn, err := r.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	below, err := subaccounts.Below(ctx, conn, account)
	if subaccounts.IsUnknownAccount(err) {
		return nil, problem.Invalidf("account_id: nothing is revoked: %s; check the id, "+
			"or pick the tokens by role or entity_id, or delete each under tokens/", err)
	}
	if err != nil {
		return nil, fmt.Errorf("nothing is revoked: %w", err)
	}
	accounts := map[string]bool{account: true}
	for _, id := range below {
		accounts[id] = true
	}
	return func(id string) bool { return accounts[id] }, nil
}

// staticRolesIn only warns of a failure, as that must not keep tokens from being revoked.
func (r *Revoker) staticRolesIn(ctx context.Context, inAccounts func(string) bool, w *problem.Warnings) []string {
	names, err := r.inventory.StaticRolesWith(ctx, func(s *store.StaticRole) bool { return inAccounts(s.AccountID) })
	if err != nil {
		w.Warnf("static_roles may lack some: %s", err)
	}
	return names
}

// storeMarks stores that the tokens are to be deleted, so that it outlasts the process.
// It returns why it could not do that for all of them.
func (r *Revoker) storeMarks(ctx context.Context, records []ledger.Summary) (failure error) {
	var first sync.Once
	begun := pace.Each(ctx, nil, records, func(s ledger.Summary) {
		if err := r.ledger.MarkRevoking(ctx, s); err != nil {
			first.Do(func() { failure = err })
		}
	})
	if begun < len(records) {
		return cmp.Or(failure, errors.New("the time ran out"))
	}
	return failure
}

// unfinished is the error of a RevokeMatching that has left tokens.
func unfinished(matched int, rest remains, unmarked error) error {
	var causes []error
	if rest.left > 0 {
		causes = append(causes, fmt.Errorf("%s not deleted so far (%w); "+
			"none can be renewed, the sweep goes on with them, and this request can be sent again",
			plain.Count(rest.left, "token"), rest.cause()))
	}
	if rest.outOfReach > 0 {
		causes = append(causes, problem.Upstreamf("%s in accounts that the root credential no longer reaches, "+
			"which tokens/ lists as out_of_reach; if such an account has only moved, delete its tokens at Keepit; "+
			"then delete each under tokens/ with force=true", plain.Count(rest.outOfReach, "token")))
	}
	if unmarked != nil {
		causes = append(causes, fmt.Errorf("storage has not taken every mark, so a restart would undo some: %s",
			unmarked.Error()))
	}
	return fmt.Errorf("%d of %d tokens are left: %w", rest.left+rest.outOfReach, matched, errors.Join(causes...))
}
