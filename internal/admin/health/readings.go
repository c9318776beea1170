package health

import (
	"context"
	"maps"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
)

// Readings returns what a scrape shows. It calls nothing at Keepit, and fails
// rather than give numbers that are not true.
func (c *Checker) Readings(ctx context.Context, version string, roles []string) ([]metrics.Reading, error) {
	r, conn := c.fromVault(ctx)
	rejected := conn != nil && c.conns.Guard(conn.Host, conn.Username).InDoubt()

	var all readings
	all.add("configured", oneIf(conn != nil), "1 if the mount has a config.")
	all.add("site_mismatch", oneIf(r.siteErr != nil),
		"1 if the mount is a copy at another site than its own, and calls nothing at Keepit.")
	all.add("root_rejected", oneIf(rejected), "1 if Keepit rejected the root credential at its last use.")
	all.add("clock_offset_seconds", r.Skew.Offset().Seconds(), "How far Keepit's clock is ahead of the server's.")
	all.add("cleanups_owed", float64(r.Tokens.Owed), "Tokens that the sweep still has to find or delete.")
	all.add("oldest_cleanup_age_seconds", r.Tokens.OldestOwed.Seconds(), "How long the oldest clean-up has been owed.")
	all.add("tokens_out_of_reach", float64(r.Tokens.OutOfReach),
		"Revoked tokens that have not expired, in accounts that the root credential no longer reaches.")
	all.add("unreadable_records", float64(r.Tokens.Unreadable), "Records that are damaged or of a newer format.")
	all.add("tokens_unchecked_total", float64(r.Unchecked),
		"Tokens that went out although no listing showed them to be as their role asks.")
	all.addRotation("root", "the root credential", r.Root)

	for name, status := range r.Statics {
		all.label = metrics.Label{Name: "static_role", Value: name}
		all.addRotation("static", "a static role's token", status)
	}
	// A role that has been deleted is still shown while it has live tokens.
	roles = slices.AppendSeq(slices.Clone(roles), maps.Keys(r.Tokens.Live))
	slices.Sort(roles)
	for _, role := range slices.Compact(roles) {
		all.label = metrics.Label{Name: "role", Value: role}
		all.add("tokens_live", float64(r.Tokens.Live[role]), "Tokens under a lease.")
	}
	all.label = metrics.Label{Name: "version", Value: version}
	all.add("build_info", 1, "The plugin's version.")
	return all.list, r.storageErr
}

// readings collects the readings of one scrape. Each gets the label that is set when it is added.
type readings struct {
	list  []metrics.Reading
	label metrics.Label
}

func (r *readings) add(name string, value float64, help string) {
	r.list = append(r.list, metrics.Reading{Name: name, Help: help, Value: value, Label: r.label})
}

func (r *readings) addRotation(prefix, whose string, s rotation.Status) {
	r.add(prefix+"_rotation_failures", float64(s.Failures), "Failed rotations in a row of "+whose+".")
	if !s.Last.IsZero() {
		r.add(prefix+"_rotation_age_seconds", time.Since(s.Last).Seconds(),
			"Time since the last rotation of "+whose+".")
	}
	if !s.ExpiresAt.IsZero() {
		r.add(prefix+"_expires_in_seconds", time.Until(s.ExpiresAt).Seconds(),
			"Time until the expiry of "+whose+"; negative after it.")
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
