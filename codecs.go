package keepit

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// asScalar returns a string, a number or a boolean as text, as the CLI would send it.
func asScalar(raw any) (string, error) {
	switch value := raw.(type) {
	case json.Number:
		return value.String(), nil
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64), nil
	case int, int64, bool:
		return fmt.Sprint(value), nil
	}
	text, err := asText(raw)
	return strings.TrimSpace(strings.TrimPrefix(text, byteOrderMark)), err
}

// scalar is a codec for a value that is not free text. Empty or null gives unset.
func scalar[V any](kind framework.FieldType, unset V, parse func(string, *problem.Warnings) (V, error), show func(V) any) codec[V] {
	return codec[V]{kind: kind, show: show, parse: func(raw any, w *problem.Warnings) (V, error) {
		text, err := asScalar(raw)
		if err != nil || text == "" {
			return unset, err
		}
		return parse(text, w)
	}}
}

func same[V any](value V) any { return value }

func flagOr(unset bool) codec[bool] {
	return scalar(framework.TypeBool, unset, func(text string, _ *problem.Warnings) (bool, error) {
		value, err := strconv.ParseBool(text)
		if err != nil {
			return false, errors.New("write true or false")
		}
		return value, nil
	}, same)
}

var boolean = flagOr(false)

// optionalFlag tells false from not given.
var optionalFlag = scalar(framework.TypeBool, nil, func(text string, w *problem.Warnings) (*bool, error) {
	value, err := boolean.parse(text, w)
	return &value, err
}, same)

var count = scalar(framework.TypeInt, 0, func(text string, _ *problem.Warnings) (int, error) {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("write a whole number from 0 to %d", math.MaxInt32)
	}
	return int(n), nil
}, same)

var perSecond = scalar(framework.TypeFloat, 0, func(text string, _ *problem.Warnings) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	if inRange := n == 0 || (n >= 0.1 && n <= 1e6); err != nil || !inRange {
		return 0, errors.New("write a number of requests a second from 0.1 to 1000000, or 0 for no limit")
	}
	return n, nil
}, same)

// periodFrom reads a period that is unset or at least as long as least. It is
// shown in seconds, as Vault's own engines do, unless it has months or a fraction.
func periodFrom(least time.Duration) codec[period.Period] {
	return scalar(framework.TypeString, period.Period{}, func(text string, _ *problem.Warnings) (period.Period, error) {
		p, err := period.Parse(text)
		if err == nil && !p.IsZero() && p.Shortest() < least {
			err = fmt.Errorf("%s is under the least of %s", problem.Quoted(text), least)
		}
		return p, err
	}, func(p period.Period) any {
		if seconds, whole := p.Seconds(); whole {
			return seconds
		}
		return p.String()
	})
}

// lifetimePeriod is shown in ISO 8601, as Keepit does.
var lifetimePeriod = codec[period.Period]{
	kind: framework.TypeString, parse: periodFrom(grant.MinLife).parse,
	show: func(p period.Period) any { return p.String() },
}

var seconds = codec[time.Duration]{
	kind: framework.TypeInt64,
	show: func(d time.Duration) any { return int64(max(d, 0) / time.Second) },
}

var timestamp = scalar(framework.TypeString, time.Time{}, func(text string, w *problem.Warnings) (time.Time, error) {
	t, hadZone, err := instant.Parse(text)
	if err == nil && !hadZone {
		w.Warnf("it names no time zone, and is read as %s", instant.Format(t))
	}
	return t, err
}, func(t time.Time) any { return instant.Format(t) })

var words = codec[[]string]{
	kind: framework.TypeStringSlice,
	show: func(all []string) any { return append([]string{}, all...) },
}

// listOf shows each item through its own fields.
func listOf[T any](item fields[T]) codec[[]*T] {
	return codec[[]*T]{kind: framework.TypeSlice, show: func(items []*T) any {
		all := make([]any, len(items))
		for i := range items {
			all[i] = item.show(items[i])
		}
		return all
	}}
}

// mapOf shows each value through a function.
func mapOf[V any](show func(V) any) codec[map[string]V] {
	return codec[map[string]V]{kind: framework.TypeMap, show: func(values map[string]V) any {
		all := make(map[string]any, len(values))
		for key, value := range values {
			all[key] = show(value)
		}
		return all
	}}
}
