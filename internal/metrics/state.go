package metrics

import (
	"maps"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// State is what a mount holds at the moment of a scrape.
type State struct {
	Version                          string
	Configured, RootRejected, IsCopy bool
	Roles                            []string
	Live                             map[string]int // by role
	Owed, Unchecked, Unreadable      int
	OldestOwed                       time.Duration
	ClockOffset                      time.Duration
	Root                             Secret
	Statics                          map[string]Secret
}

// Secret is the root or a static role's token. A time that is zero has no metric.
type Secret struct {
	Rotated, Expires time.Time
	Failures         int
}

// Describe describes nothing, which makes State an unchecked collector.
func (State) Describe(chan<- *prometheus.Desc) {}

// Collect sends the state as gauges.
func (s State) Collect(out chan<- prometheus.Metric) {
	send := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		desc := prometheus.NewDesc(prefix+name, help, nil, labels)
		metric, err := prometheus.NewConstMetric(desc, kind, value)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}
	gauge := func(name, help string, value float64, labels prometheus.Labels) {
		send(prometheus.GaugeValue, name, help, value, labels)
	}
	flag := map[bool]float64{true: 1}

	gauge("build_info", "The plugin's version.", 1, prometheus.Labels{"version": s.Version})
	gauge("configured", "1 if the mount has a config.", flag[s.Configured], nil)
	gauge("site_mismatch", "1 if the mount is a copy at another site than its own, and calls nothing at Keepit.", flag[s.IsCopy], nil)
	gauge("root_rejected", "1 if Keepit rejected the root at its last use.", flag[s.RootRejected], nil)
	gauge("clock_offset_seconds", "How far Keepit's clock is ahead of the server's.", s.ClockOffset.Seconds(), nil)
	gauge("cleanups_owed", "Tokens that the sweep still has to find or delete.", float64(s.Owed), nil)
	gauge("oldest_cleanup_age_seconds", "How long the oldest clean-up has been owed.", s.OldestOwed.Seconds(), nil)
	gauge("unreadable_records", "Records that are damaged or of a newer format.", float64(s.Unreadable), nil)
	send(prometheus.CounterValue, "tokens_unchecked_total", "Tokens that went out although no listing showed them to be as their role asks.", float64(s.Unchecked), nil)

	roles := slices.AppendSeq(slices.Clone(s.Roles), maps.Keys(s.Live))
	slices.Sort(roles)
	for _, role := range slices.Compact(roles) {
		gauge("tokens_live", "Tokens under a lease.", float64(s.Live[role]), prometheus.Labels{"role": role})
	}

	secret := func(name, whose string, secret Secret, labels prometheus.Labels) {
		gauge(name+"_rotation_failures", "Failed rotations in a row of "+whose+".", float64(secret.Failures), labels)
		if !secret.Rotated.IsZero() {
			gauge(name+"_rotation_age_seconds", "Time since the last rotation of "+whose+".", time.Since(secret.Rotated).Seconds(), labels)
		}
		if !secret.Expires.IsZero() {
			gauge(name+"_expires_in_seconds", "Time until the expiry of "+whose+"; negative after it.", time.Until(secret.Expires).Seconds(), labels)
		}
	}
	secret("root", "the root", s.Root, nil)
	for name, static := range s.Statics {
		secret("static", "a static role's token", static, prometheus.Labels{"static_role": name})
	}
}
