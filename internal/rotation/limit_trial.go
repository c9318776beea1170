package rotation

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const (
	// trialLife is that of a trial's tokens. The update comes two thirds into it.
	trialLife = 6 * time.Second

	// trialMemory is how long what a trial showed is believed.
	trialMemory = 24 * time.Hour
	trialBudget = time.Minute
)

var errTrialTooSlow = problem.Upstreamf("Keepit was too slow for a trial of a change of password; try again")

// limitTrials finds out, on throwaway tokens, whether a change of password
// lengthens a token's life. It could in two ways: by clearing an expires that
// listings do not show, and by starting a lifetime again.
type limitTrials struct {
	conns     *connection.Source
	minter    *mint.Minter
	passwords server.Passwords

	running singleflight.Group
	mu      sync.Mutex
	known   map[trialKind]trialResult
}

type trialKind struct {
	key    connection.Key
	byDate bool
}

type trialResult struct {
	at time.Time
	// lengthens is set if an update was seen to, and doubt says why that could not be told.
	lengthens bool
	doubt     string
}

// check refuses a token whose life an update could lengthen.
func (t *limitTrials) check(ctx context.Context, conn *connection.Conn, list *keepitapi.Listing, token *keepitapi.ListedToken) error {
	if !list.ShowsExpires {
		if err := t.rulesOut(ctx, conn, true, "removes an expires that Keepit's listing hides", "use a dynamic role for this consumer"); err != nil {
			return err
		}
	}
	if token.Lifetime.Value() == "" {
		return nil
	}
	return t.rulesOut(ctx, conn, false, "starts a token's lifetime again", "use a token that has an expires, or no limit")
}

// rulesOut fails unless a trial shows that an update does no such harm. With
// read_back=warn, only proof of the harm fails.
func (t *limitTrials) rulesOut(ctx context.Context, conn *connection.Conn, byDate bool, harm, remedy string) error {
	switch result, err := t.result(ctx, conn, byDate); {
	case err != nil:
		return err
	case result.lengthens:
		return problem.Upstreamf("on this account a change of password %s; %s", harm, remedy)
	case result.doubt != "" && conn.ReadBack != store.Warn:
		return problem.Upstreamf("whether a change of password %s could not be tried: %s; to rotate all the same, set read_back=warn", harm, result.doubt)
	}
	return nil
}

// result runs a trial once for all who need it. It outlasts a caller who gives up.
func (t *limitTrials) result(ctx context.Context, conn *connection.Conn, byDate bool) (trialResult, error) {
	kind := trialKind{conn.Key(), byDate}
	return connection.Shared(ctx, &t.running, fmt.Sprint(kind), func() (trialResult, error) {
		t.mu.Lock()
		result := t.known[kind]
		t.mu.Unlock()
		if time.Since(result.at) < trialMemory && (result.doubt == "" || conn.ReadBack == store.Warn) {
			return result, nil
		}
		result, err := t.run(conn, byDate)
		if keepitapi.IsRefusal(err) {
			result, err = trialResult{doubt: err.Error()}, nil
		}
		if err == nil {
			t.remember(kind, result)
		}
		return result, err
	})

}

func (t *limitTrials) remember(kind trialKind, result trialResult) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.known == nil {
		t.known = map[trialKind]trialResult{}
	}
	result.at = time.Now()
	t.known[kind] = result
}

func (t *limitTrials) run(conn *connection.Conn, byDate bool) (trialResult, error) {
	ctx, cancel := t.conns.Detach(trialBudget)
	defer cancel()
	bench := t.minter.NewWorkbench(conn, conn.AccountID, "trial of a change of password")
	defer bench.Clear()
	acl := connection.LookUpACLs(ctx, conn.Client, conn.AccountID, new(problem.Warnings)).Lowest()

	var life time.Duration
	var subject *mint.Minted
	make1 := func() (*mint.Minted, error) {
		if byDate {
			return bench.Mint(ctx, conn.Client, grant.Grant{ACL: acl, Life: bench.ByDate(life)})
		}
		return bench.Mint(ctx, conn.Client, grant.Grant{ACL: acl, Life: grant.Life{Span: life}})
	}
	// If Keepit is slow to know the first token, the second lives longer.
	for _, life = range []time.Duration{trialLife, lagProofLife} {
		var err error
		if subject, err = make1(); err != nil {
			return trialResult{}, err
		}
		list, err := conn.AwaitListed(ctx, conn.AccountID, subject.Username, life/3, conn.Timeout())
		switch {
		case err == nil && byDate && list.ShowsExpires:
			return trialResult{}, nil // Listings show an expires wherever there is one.
		case err != nil && (life == lagProofLife || !errors.Is(err, connection.ErrNotListed)):
			return trialResult{}, err
		case err == nil && (life == lagProofLife || time.Since(subject.IssuedAt) < life/2):
			control, err := make1()
			if err != nil {
				return trialResult{}, err
			}
			if result, err := t.updateAndWatch(ctx, bench, subject, control, life); !errors.Is(err, errTrialTooSlow) {
				return result, err
			}
		}
	}
	return trialResult{}, errTrialTooSlow
}

// updateAndWatch changes the password of subject as a rotation would, and sees
// whether it outlives control, which is left alone.
func (t *limitTrials) updateAndWatch(ctx context.Context, bench *mint.Workbench, subject, control *mint.Minted, life time.Duration) (result trialResult, err error) {
	client := bench.Conn.Client
	var update keepitapi.TokenUpdate
	if update.Password, err = t.passwords.New(ctx, bench.Conn.PasswordPolicy); err != nil {
		return result, err
	}
	if !subject.ByDate {
		update.Lifetime = period.HoursMinutesSeconds(life)
		pace.PauseUntil(ctx, subject.IssuedAt.Add(life*2/3))
	}
	updatedAt := time.Now()
	if err := client.UpdateToken(ctx, subject.AccountID, subject.Username, update); err != nil {
		return result, err
	}
	if err := bench.AwaitEnd(ctx, subject); err != nil {
		return result, err
	}
	// Whichever password is in effect, the record must stay until the token is deleted.
	subject.EndedBy = time.Time{}
	// One rejection is too little to go by, so the new password is tried twice.
	for _, password := range []string{update.Password, subject.Password, update.Password} {
		works, err := client.Accepts(ctx, keepitapi.Credentials{Username: subject.Username, Password: password})
		if err != nil {
			return result, err
		}
		if result.lengthens = works; works {
			break
		}
	}
	if !result.lengthens && !subject.ByDate && time.Since(updatedAt) >= life-time.Second {
		// A lifetime that had started again would be over by now as well.
		return result, errTrialTooSlow
	}
	if !result.lengthens {
		subject.EndedBy = subject.ExpiresAt
		return result, nil
	}
	if err := bench.AwaitEnd(ctx, control); err != nil {
		return trialResult{}, err
	}
	if works, err := bench.Works(ctx, control); works || err != nil {
		return trialResult{doubt: "a token that was left alone did not expire in time either"}, err
	}
	return result, nil
}
