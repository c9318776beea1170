package issuing

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// refusalLife is how long a refusal is reported if nobody asks for such a token again.
	refusalLife = 24 * time.Hour
	// singleRefusalLife is the same for a refusal that may have been a moment's mistake, as it came only once.
	singleRefusalLife = 10 * time.Minute
	// successLife is how long a token that went out shows that the mount as a whole can issue.
	successLife = time.Hour
)

// Refusal is a role and account whose last create failed for a reason that will last.
type Refusal struct {
	Role, Account string
	Cause         string
	At            time.Time
	// WholeMount is set unless there is a sign that only this role or this customer is hit.
	WholeMount bool
}

// target is where tokens are asked for.
type target struct{ role, account string }

// setting is what the outcome of a create depends on besides its target. An outcome counts only while that lasts.
type setting struct {
	connection.Key
	credentialsFrom int64
	readBack        store.ReadBack
	acl, account    string
	mode            store.CredentialMode
}

func settingOf(conn *connection.Conn, role *store.Role) setting {
	return setting{
		Key:             conn.Key(),
		credentialsFrom: conn.WrittenAt.UnixNano(),
		readBack:        conn.ReadBack,
		acl:             role.ACL,
		account:         role.AccountID,
		mode:            role.CredentialMode,
	}
}

// outcome is how the last create for a target ended. refusal is nil for a success.
type outcome struct {
	target
	setting setting
	at      time.Time
	refusal error
	// life is how long it counts.
	life time.Duration
}

// outcomes holds the last success or lasting refusal for each target.
type outcomes struct {
	mu        sync.Mutex
	byTarget  map[target]outcome
	lastIssue time.Time
}

func (o *outcomes) note(req *request, account string, refusal error) {
	next := outcome{
		target:  target{role: req.role.Name, account: account},
		setting: settingOf(req.conn, req.role),
		at:      time.Now(),
		refusal: refusal,
		life:    refusalLife,
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byTarget == nil {
		o.byTarget = map[target]outcome{}
	}
	isFirst := o.byTarget[next.target].refusal == nil
	if isFirst && keepitapi.IsRefusal(refusal) && !needsLogin(refusal) {
		next.life = singleRefusalLife
	}
	o.byTarget[next.target] = next
	if refusal == nil {
		o.lastIssue = next.at
	}
}

// recent returns the outcomes that are not too old, and forgets the others.
func (o *outcomes) recent() []outcome {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.byTarget, func(_ target, last outcome) bool { return time.Since(last.at) > last.life })
	return slices.Collect(maps.Values(o.byTarget))
}

// isLastingRefusal reports whether Keepit would refuse the next create of the role too.
// It need not if the name was taken, or if the caller's own fields may be the cause.
func isLastingRefusal(err error, asked grant.Request) bool {
	if !keepitapi.IsRefusal(err) || keepitapi.HasStatus(err, http.StatusConflict) {
		return false
	}
	return needsLogin(err) || (asked.Descr == "" && asked.ACL == "")
}

// needsLogin reports whether Keepit lets this root create no token at all.
func needsLogin(err error) bool { return keepitapi.Says(err, "primary credentials") }

// LastIssue returns when a token last went out, or the zero time if none has since the plugin started.
func (i *Issuer) LastIssue() time.Time {
	i.outcomes.mu.Lock()
	defer i.outcomes.mu.Unlock()
	return i.outcomes.lastIssue
}

// LastIssueIn is LastIssue for one account. It knows only of the last day.
func (i *Issuer) LastIssueIn(account string) (at time.Time) {
	for _, last := range i.outcomes.recent() {
		if last.account == account && last.refusal == nil && last.at.After(at) {
			at = last.at
		}
	}
	return at
}

// Refusals returns the lasting refusals, by role and account. One ends with a later
// success, new credentials, or a change to the role that bears on it. Keepit is not asked.
func (i *Issuer) Refusals(ctx context.Context, conn *connection.Conn) []Refusal {
	current := slices.DeleteFunc(i.outcomes.recent(), func(last outcome) bool {
		role, _ := i.roles.Find(ctx, last.role) // A role that cannot be read fails for that reason.
		return role == nil || settingOf(conn, role) != last.setting
	})
	return refusalsAmong(current, conn.AccountID, i.LastIssue())
}

// refusalsAmong decides how far each refusal reaches.
func refusalsAmong(current []outcome, ownAccount string, lastIssue time.Time) (refusals []Refusal) {
	othersWork := false
	accountsHit := map[string]bool{}
	for _, last := range current {
		if last.refusal != nil {
			accountsHit[last.account] = true
		} else if time.Since(last.at) < successLife {
			othersWork = true
		}
	}
	isOneCustomer := len(accountsHit) == 1 && !accountsHit[ownAccount]

	for _, last := range current {
		isSuperseded := lastIssue.After(last.at)
		if last.refusal == nil || (needsLogin(last.refusal) && isSuperseded) {
			continue
		}
		refusals = append(refusals, Refusal{
			Role:       last.role,
			Account:    last.account,
			Cause:      last.refusal.Error(),
			At:         last.at,
			WholeMount: needsLogin(last.refusal) || (!othersWork && !isSuperseded && !isOneCustomer),
		})
	}
	slices.SortFunc(refusals, func(a, b Refusal) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Account, b.Account))
	})
	return refusals
}
