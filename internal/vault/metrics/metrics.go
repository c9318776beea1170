// Package metrics counts what one mount does, and writes that in Prometheus'
// text format. No label names a token, a requester or an account.
package metrics

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const prefix = "keepit_"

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
	registry *prometheus.Registry
	issued   *prometheus.CounterVec
	refused  *prometheus.CounterVec
	calls    *prometheus.CounterVec
	latency  *prometheus.HistogramVec
}

// New returns counters that start at zero.
func New() *Mount {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
	}
	m := &Mount{
		registry: prometheus.NewRegistry(),
		issued:   counter("tokens_issued_total", "Tokens that were handed out.", "role"),
		refused: counter("tokens_refused_total",
			"Requests that got no token. The role is empty if there is no such role.", "role", "reason"),
		calls: counter("calls_total",
			"Requests to Keepit. The status is none without a reply.", "operation", "status"),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name:    prefix + "call_duration_seconds",
			Help:    "How long requests to Keepit took.",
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
