package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/rotation"
)

// Grade says how well one thing stands. A later one is worse.
type Grade int

// The grades.
const (
	OK Grade = iota
	Warning
	Failing
)

func (g Grade) String() string { return [...]string{"ok", "warning", "failing"}[g] }

// Item is one row of a report. Unless it is OK, its detail says what to do.
type Item struct {
	Name   string
	Grade  Grade
	Detail string
}

func item(name string, grade Grade, format string, args ...any) *Item {
	return &Item{Name: name, Grade: grade, Detail: fmt.Sprintf(format, args...)}
}

const notConfigured = "the mount is not configured; write host, username and password to config"

// Items returns the report as rows.
func (r *Report) Items() []*Item {
	var items []*Item
	if r.storageErr != nil {
		items = append(items, item("storage", Failing, "%s", r.storageErr))
	}
	if r.Config.Host != "" {
		items = append(items, r.keepit(), r.rootItem(), r.clock(), r.readBack())
		items = append(items, r.issuing.items(r.Config.AccountID)...)
	} else if r.storageErr == nil {
		items = append(items, item("config", Failing, "%s", notConfigured))
	}
	if err := r.Config.CheckOpen(); err != nil {
		items = append(items, item("config", Failing, "%s", err))
	}
	items = append(items, r.cleanUps())
	if r.Tokens.OutOfReach > 0 {
		items = append(items, item("out_of_reach", Warning,
			"%s could not be deleted, as the root credential no longer reaches the account; "+
				"tokens/ lists each until it expires, and if its account has only moved, delete it at Keepit",
			plain.Count(r.Tokens.OutOfReach, "revoked token")))
	}
	for _, role := range slices.Sorted(maps.Keys(r.Tokens.Live)) {
		items = append(items, item("roles/"+role, OK, "%s", plain.Count(r.Tokens.Live[role], "live token")))
	}
	for _, name := range slices.Sorted(maps.Keys(r.Statics)) {
		items = append(items, staticItem("static-roles/"+name, r.Statics[name]))
	}
	return items
}

func (r *Report) keepit() *Item {
	if r.siteErr != nil {
		return item("site", Failing, "%s", r.siteErr)
	}
	switch r.Keepit.state {
	case accepted:
		return item("keepit", OK, "%s accepts the root credential", r.Config.Host)
	case turnedAway:
		return item("keepit", Failing, "%s", r.Keepit.Err)
	case notAsked:
		return item("keepit", Warning, "%s; if this lasts, raise rate_limit or reduce the demand", r.Keepit.Err)
	case stillWaiting:
		return item("keepit", Warning,
			"Keepit has not answered a sign-in yet, so it is slow or down; read status again in %s to learn which",
			r.Config.Timeout())
	default:
		return item("keepit", Failing,
			"%s; nothing is issued or revoked until it answers, so check host and the network", r.Keepit.Err)
	}
}

func (r *Report) rootItem() *Item {
	var expiry problem.Warnings
	rotation.WarnOfExpiry(&r.Config, &expiry)
	switch {
	case r.Root.Err != "":
		causes := strings.Join(append([]string{r.Root.Err}, expiry...), "; ")
		return item("root", Failing, "%s; write to config/rotate-root to try again now", causes)
	case len(expiry) > 0:
		return item("root", Warning, "%s", expiry[0])
	}
	return item("root", OK, "%s", rotationOf(r.Root))
}

func (r *Report) clock() *Item {
	if r.Skew.IsLarge() {
		return item("clock", Warning, "%s; leases allow for that, but check the time on this server", r.Skew)
	}
	return item("clock", OK, "this server's clock and Keepit's agree within a few seconds")
}

func (r *Report) readBack() *Item {
	unchecked := plain.Count(r.Unchecked, "token")
	switch {
	case r.wider != "":
		return item("read_back", Warning, "%s; run tidy to find others, and selftest", r.wider)
	case r.readBackInDoubt:
		return item("read_back", Warning,
			"%s went out unchecked since the plugin started; run selftest to see why, or set read_back=strict",
			unchecked)
	case r.Unchecked > 0:
		return item("read_back", OK, "read_back is %s; %s went out unchecked earlier", r.Config.ReadBack, unchecked)
	}
	return item("read_back", OK, "read_back is %s, and no token went out unchecked", r.Config.ReadBack)
}

func (r *Report) cleanUps() *Item {
	owed := plain.Count(r.Tokens.Owed, "token")
	switch {
	case r.SweepErr != "" && r.Tokens.Owed > 0:
		return item("cleanups", Failing, "%s still to delete at Keepit, and the sweep goes on trying: %s",
			owed, r.SweepErr)
	case r.Tokens.Unreadable > 0:
		return item("cleanups", Warning,
			"%s cannot be read; run the newer plugin that wrote them, or look for their tokens with unmanaged",
			plain.Count(r.Tokens.Unreadable, "record"))
	}
	return item("cleanups", OK, "%s still to delete at Keepit", owed)
}

func staticItem(name string, s rotation.Status) *Item {
	const remedy = "make a new token at Keepit, then delete the static role and create it again"
	at := instant.Format(s.ExpiresAt)
	switch {
	case instant.HasPassed(s.ExpiresAt):
		return item(name, Failing, "its token expired at %s; %s", at, remedy)
	case s.Err != "":
		return item(name, Failing, "%s; write to rotate-role to try again now", s.Err)
	case at != "" && time.Until(s.ExpiresAt) < rotation.ExpiryNotice:
		return item(name, Warning, "its token expires at %s; before then, %s", at, remedy)
	}
	return item(name, OK, "%s", rotationOf(s))
}

func rotationOf(s rotation.Status) string {
	last := cmp.Or(instant.Format(s.Last), "never")
	if s.Paused {
		return fmt.Sprintf("last rotation %s, paused by disable_automated_rotation", last)
	}
	return fmt.Sprintf("last rotation %s, next %s", last, cmp.Or(instant.Format(s.Next), "on request"))
}

// Verdict is the worst grade of any item.
func (r *Report) Verdict() (worst Grade) {
	for _, i := range r.Items() {
		worst = max(worst, i.Grade)
	}
	return worst
}

// Summary is the report in one line.
func (r *Report) Summary() string {
	counts := map[Grade]int{}
	for _, i := range r.Items() {
		counts[i.Grade]++
	}
	return fmt.Sprintf("%d failing, %s; %s, %s", counts[Failing], plain.Count(counts[Warning], "warning"),
		plain.Count(r.LiveTokens(), "live token"), plain.Count(len(r.Statics), "static role"))
}

// maxAdvice keeps hundreds of failing static roles from hiding the rest.
const maxAdvice = 20

// Advice has a line for each item that is not OK, the failing ones first.
func (r *Report) Advice() (lines []string) {
	items := r.Items()
	slices.SortStableFunc(items, func(a, b *Item) int { return cmp.Compare(b.Grade, a.Grade) })
	for _, i := range items {
		if i.Grade != OK {
			lines = append(lines, i.Name+": "+i.Detail)
		}
	}
	if len(lines) > maxAdvice {
		rest := fmt.Sprintf("%d more: see vault list -detailed <mount>/status", len(lines)-maxAdvice)
		lines = append(lines[:maxAdvice], rest)
	}
	return lines
}
