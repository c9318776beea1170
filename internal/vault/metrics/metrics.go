// Package metrics counts what one mount does, and writes that in Prometheus'
// text format. No label names a token, a requester or an account.
package metrics

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
)

const prefix = "keepit_"

// ContentType is that of Text.
var ContentType = string(expfmt.NewFormat(expfmt.TypeTextPlain))

// Reason is why a request got no token.
type Reason string

// The reasons for a refusal.
const (
	Invalid     Reason = "invalid"
	MaxTokens   Reason = "max_tokens"
	RateLimited Reason = "rate_limit"
	Wider       Reason = "wider"
	Unchecked   Reason = "unchecked"
	Keepit      Reason = "keepit"
	Server      Reason = "server"
)

// Mount has one mount's counters, in a registry of its own.
type Mount struct {
	registry        *prometheus.Registry
	issued, refused *prometheus.CounterVec
	calls           *prometheus.CounterVec
	latency         *prometheus.HistogramVec
}

// New returns counters that start at zero.
func New() *Mount {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
	}
	m := &Mount{
		registry: prometheus.NewRegistry(),
		issued:   counter("tokens_issued_total", "Tokens that were handed out.", "role"),
		refused:  counter("tokens_refused_total", "Requests that got no token. The role is empty if there is no such role.", "role", "reason"),
		calls:    counter("calls_total", "Requests to Keepit. The status is none without a reply.", "operation", "status"),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "call_duration_seconds", Help: "How long requests to Keepit took.",
			Buckets: []float64{.025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
		}, []string{"operation"}),
	}
	m.registry.MustRegister(m.issued, m.refused, m.calls, m.latency)
	return m
}

// Issued counts a token that was handed out.
func (m *Mount) Issued(role string) { m.issued.WithLabelValues(role).Inc() }

// Refused counts a request that got no token.
func (m *Mount) Refused(role string, reason Reason) {
	m.refused.WithLabelValues(role, string(reason)).Inc()
}

// Called counts a request to Keepit. status is 0 without a reply.
func (m *Mount) Called(operation string, status int, took time.Duration) {
	label := "none"
	if status != 0 {
		label = strconv.Itoa(status)
	}
	m.calls.WithLabelValues(operation, label).Inc()
	m.latency.WithLabelValues(operation).Observe(took.Seconds())
}

// Reading is one number of the mount's state at the moment of a scrape. It is a counter if its name ends in _total.
type Reading struct {
	Name, Help string
	Value      float64
	// Label is empty, or a name and its value.
	Label [2]string
}

// Text returns the counters of the roles that exist, together with the readings.
func (m *Mount) Text(roles []string, readings []Reading) ([]byte, error) {
	// Prometheus sees no increase in a counter that first appears at one.
	for _, role := range roles {
		m.issued.WithLabelValues(role)
		m.refused.WithLabelValues(role, string(Wider))
	}
	now := prometheus.NewRegistry()
	for _, r := range readings {
		opts, value := prometheus.Opts{Name: prefix + r.Name, Help: r.Help}, func() float64 { return r.Value }
		if r.Label[0] != "" {
			opts.ConstLabels = prometheus.Labels{r.Label[0]: r.Label[1]}
		}
		var reading prometheus.Collector = prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts), value)
		if strings.HasSuffix(r.Name, "_total") {
			reading = prometheus.NewCounterFunc(prometheus.CounterOpts(opts), value)
		}
		if err := now.Register(reading); err != nil {
			return nil, err
		}
	}
	families, err := prometheus.Gatherers{m.registry, now}.Gather()
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	for _, family := range families {
		if name := family.GetName(); name == prefix+"tokens_issued_total" || name == prefix+"tokens_refused_total" {
			family.Metric = slices.DeleteFunc(family.Metric, func(series *dto.Metric) bool { return m.forgetUnless(roles, series) })
		}
		if len(family.Metric) == 0 {
			continue
		}
		if _, err := expfmt.MetricFamilyToText(&text, family); err != nil {
			return nil, err
		}
	}
	return text.Bytes(), nil
}

// forgetUnless drops the counters of a series' role if that has been deleted, and reports whether it did.
func (m *Mount) forgetUnless(roles []string, series *dto.Metric) bool {
	role := series.Label[len(series.Label)-1].GetValue() // Labels are sorted, and role comes last.
	if role == "" || slices.Contains(roles, role) {
		return false
	}
	m.issued.DeleteLabelValues(role)
	m.refused.DeletePartialMatch(prometheus.Labels{"role": role})
	return true
}
