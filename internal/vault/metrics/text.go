package metrics

import (
	"bytes"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
)

// ContentType is that of Text.
var ContentType = string(expfmt.NewFormat(expfmt.TypeTextPlain))

// Reading is one number of the mount's state at the moment of a scrape. It is a counter if its name ends in _total.
type Reading struct {
	Name  string
	Help  string
	Value float64
	Label Label
}

// Label tells apart readings of one name. It may be empty.
type Label struct {
	Name  string
	Value string
}

func (r Reading) collector() prometheus.Collector {
	opts := prometheus.Opts{Name: prefix + r.Name, Help: r.Help}
	if r.Label.Name != "" {
		opts.ConstLabels = prometheus.Labels{r.Label.Name: r.Label.Value}
	}
	value := func() float64 { return r.Value }
	if strings.HasSuffix(r.Name, "_total") {
		return prometheus.NewCounterFunc(prometheus.CounterOpts(opts), value)
	}
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts), value)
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
		if err := now.Register(r.collector()); err != nil {
			return nil, err
		}
	}
	families, err := prometheus.Gatherers{m.registry, now}.Gather()
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	for _, family := range families {
		name := family.GetName()
		if name == prefix+"tokens_issued_total" || name == prefix+"tokens_refused_total" {
			family.Metric = slices.DeleteFunc(family.Metric, func(series *dto.Metric) bool {
				return m.forgetUnless(roles, series)
			})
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
