// Package grant has the rules that narrow a role to one token's rights, life
// and name. They do no I/O, and no request makes a grant wider than its role.
package grant

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// MinLife leaves a lease some seconds. To Vault, a maximum of zero would
	// mean the mount's maximum.
	MinLife = 10 * time.Second

	// LeaseMargin is how long before its token a lease ends. Vault and Keepit
	// both round to seconds, and a template must not hold a dead token.
	LeaseMargin = 2 * time.Second
)

// Request is what a request asks for. It can only narrow its role.
type Request struct {
	TTL, Lifetime period.Period
	Expires       time.Time
	SingleUse     *bool
	ACL, Descr    string
	// Account is the one in the path, if it has one.
	Account string
}

// Grant is what a request gets.
type Grant struct {
	ACL       string
	SingleUse bool
	Life      Life
}

// Life is the limit that is sent to Keepit: a span or a date, never both, as it
// is unknown which would win. The zero life is endless, and is only for a root.
type Life struct {
	Span time.Duration
	Date time.Time
}

// End returns when a token ends that was created at the given time.
func (l Life) End(created time.Time) time.Time {
	if l.Span > 0 {
		return created.Add(l.Span)
	}
	return l.Date
}

// Setting is what a grant depends on, besides the role and the request.
type Setting struct {
	Now        time.Time
	MountMax   time.Duration
	MountPoint string
	// Timeout is how long after now Keepit may start counting a lifetime.
	Timeout time.Duration
}

// Narrow decides what a request gets. It has no effect but its warnings.
func Narrow(r *store.Role, asked Request, s Setting, w *problem.Warnings) (Grant, error) {
	var wrong problem.Mistakes
	g := Grant{ACL: r.ACL, SingleUse: r.SingleUse}
	if asked.ACL != "" {
		var ok bool
		g.ACL, ok = matchACL(asked.ACL, r.ACLs())
		if !ok {
			wrong.Addf("acl", "role %q does not grant %s; it grants %s",
				r.Name, problem.Quoted(asked.ACL), strings.Join(r.ACLs(), ", "))
		}
	}
	if asked.SingleUse != nil {
		g.SingleUse = *asked.SingleUse
		if r.SingleUse && !g.SingleUse {
			wrong.Addf("singleuse", "role %q issues only single-use tokens", r.Name)
		}
	}
	g.Life = narrowLife(r, asked, s, w, &wrong)
	return g, wrong.Err()
}

// limit is one thing that ends a token.
type limit struct {
	name   string
	end    time.Time
	isDate bool
}

func spanLimit(name string, p period.Period, start time.Time) []limit {
	if p.IsZero() {
		return nil
	}
	return []limit{{name: name, end: p.After(start)}}
}

func dateLimit(name string, t time.Time) []limit {
	if t.IsZero() {
		return nil
	}
	return []limit{{name: name, end: t, isDate: true}}
}

func earliest(limits []limit) limit {
	return slices.MinFunc(limits, func(a, b limit) int { return a.end.Compare(b.end) })
}

// limitsOf returns the role's own limits on a token issued at start.
func limitsOf(r *store.Role, start time.Time) []limit {
	return slices.Concat(
		dateLimit("the role's expires", r.Expires),
		spanLimit("the role's lifetime", r.Lifetime, start),
		spanLimit("the role's max_ttl", r.MaxTTL, start),
	)
}

// WarnIfOver warns of a role that asks for more time than its mount allows.
func WarnIfOver(r *store.Role, mountMax time.Duration, now time.Time, mountPoint string, w *problem.Warnings) {
	if own := limitsOf(r, now); len(own) > 0 && earliest(own).end.After(now.Add(mountMax)) {
		first := earliest(own)
		w.Warnf("%s is beyond the mount's maximum of %s, which limits its tokens; "+
			"to raise that, run: vault secrets tune -max-lease-ttl=%dh %s",
			first.name, mountMax, (first.end.Sub(now)-1)/time.Hour+1, cmp.Or(mountPoint, "<mount>"))
	}
}

func narrowLife(r *store.Role, asked Request, s Setting, w *problem.Warnings, wrong *problem.Mistakes) Life {
	WarnIfOver(r, s.MountMax, s.Now, s.MountPoint, w)
	allowed := append(limitsOf(r, s.Now), limit{name: "the mount's maximum", end: s.Now.Add(s.MountMax)})
	requested := slices.Concat(dateLimit("expires", asked.Expires), spanLimit("lifetime", asked.Lifetime, s.Now))
	for _, l := range requested {
		if most := earliest(allowed); l.end.After(most.end) {
			w.Warnf("%s is capped by %s: the token ends by %s", l.name, most.name, instant.Format(most.end))
		}
	}

	all := slices.Concat(allowed, requested)
	first := earliest(all)
	span := first.end.Sub(s.Now)
	if span <= 0 {
		wrong.Addf(first.name, "%s has already passed", instant.Format(first.end))
	} else if span < MinLife {
		wrong.Addf(first.name, "it leaves the token %s, and the least is %s", span.Truncate(time.Second), MinLife)
	}
	// A span that starts late must not carry the token past a date.
	latestEnd := first.end.Add(s.Timeout)
	if slices.ContainsFunc(all, func(l limit) bool { return l.isDate && !l.end.After(latestEnd) }) {
		return Life{Date: first.end.Truncate(time.Second)}
	}
	return Life{Span: span.Truncate(time.Second)}
}

// LeaseTTL returns how long a lease lasts until it is renewed, given the time
// that is left until its maximum.
func LeaseTTL(
	r *store.Role, asked period.Period, left time.Duration, mountDefault func() time.Duration,
	now time.Time, w *problem.Warnings,
) time.Duration {
	most := left
	if !r.TTL.IsZero() {
		most = min(most, r.TTL.From(now))
	}
	switch {
	case asked.From(now) > most+LeaseMargin+time.Second, !r.TTL.IsZero() && asked.From(now) > r.TTL.From(now):
		w.Warnf("ttl is capped at %s by the role's ttl or the token's life", most.Truncate(time.Second))
	case !asked.IsZero():
		most = min(most, asked.From(now))
	case r.TTL.IsZero():
		most = min(most, cmp.Or(mountDefault(), most))
	}
	return most.Truncate(time.Second)
}
