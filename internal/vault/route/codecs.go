package route

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/base/text/schedule"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// asScalar returns a string, a number or a boolean as text, as the CLI would send it.
func asScalar(raw any) (string, error) {
	switch value := raw.(type) {
	case json.Number:
		// Some JSON writers spell 1500 as 1500.0 or 1.5e3, which the CLI sends on as 1500.
		if n, err := value.Float64(); err == nil && strings.ContainsAny(value.String(), ".eE") {
			return asScalar(n)
		}
		return value.String(), nil
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64), nil
	case int, int64, bool:
		return fmt.Sprint(value), nil
	}
	text, err := asText(raw)
	return trim(text), err
}

// scalar is a codec for a value that is not free text. Empty or null gives unset.
func scalar[V any](
	fieldType framework.FieldType, unset V, parse func(string, *problem.Warnings) (V, error), show func(V) any,
) Codec[V] {
	return Codec[V]{fieldType: fieldType, show: show, parse: func(raw any, w *problem.Warnings) (V, error) {
		text, err := asScalar(raw)
		if err != nil || text == "" {
			return unset, err
		}
		return parse(text, w)
	}}
}

// Same shows a value as it is.
func Same[V any](value V) any { return value }

// FlagOr reads a boolean. An empty value gives unset.
func FlagOr(unset bool) Codec[bool] {
	return scalar(framework.TypeBool, unset, func(text string, _ *problem.Warnings) (bool, error) {
		switch strings.ToLower(text) {
		case "true", "t", "yes", "y", "on", "1":
			return true, nil
		case "false", "f", "no", "n", "off", "0":
			return false, nil
		}
		return false, errors.New("write true or false")
	}, Same)
}

// Flag reads a boolean that is false by default.
var Flag = FlagOr(false)

// OptionalFlag tells false from not given.
var OptionalFlag = scalar(framework.TypeBool, nil, func(text string, w *problem.Warnings) (*bool, error) {
	value, err := Flag.parse(text, w)
	return &value, err
}, Same)

// Count reads a whole number from 0.
var Count = scalar(framework.TypeInt, 0, func(text string, _ *problem.Warnings) (int, error) {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("write a whole number from 0 to %d", math.MaxInt32)
	}
	return int(n), nil
}, Same)

// PerSecond reads a rate.
var PerSecond = scalar(framework.TypeFloat, 0, func(text string, _ *problem.Warnings) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	inRange := n == 0 || (n >= 0.1 && n <= 1e6)
	if err != nil || !inRange {
		return 0, errors.New("write a number of requests a second from 0.1 to 1000000, or 0 for no limit")
	}
	return n, nil
}, Same)

// PeriodFrom reads a period that is unset or at least as long as least. It is
// shown in seconds, as Vault's own engines do, unless it has months or a fraction.
func PeriodFrom(least time.Duration) Codec[period.Period] {
	parse := func(text string, _ *problem.Warnings) (period.Period, error) {
		p, err := period.Parse(text)
		if err == nil && !p.IsZero() && p.Shortest() < least {
			err = fmt.Errorf("%s is under the least of %s", problem.Quoted(text), least)
		}
		return p, err
	}
	show := func(p period.Period) any {
		if seconds, whole := p.Seconds(); whole {
			return seconds
		}
		return p.String()
	}
	return scalar(framework.TypeString, period.Period{}, parse, show)
}

// Schedule reads a cron schedule.
var Schedule = textual(schedule.Parse, func(s schedule.Schedule) any { return s.String() })

// Lifetime reads a token's lifetime, and shows it in ISO 8601 as Keepit does.
var Lifetime = Codec[period.Period]{
	fieldType: framework.TypeString,
	parse:     PeriodFrom(grant.MinLife).parse,
	show:      func(p period.Period) any { return p.String() },
}

// Seconds shows a duration.
var Seconds = Codec[time.Duration]{
	fieldType: framework.TypeInt64,
	show:      func(d time.Duration) any { return int64(max(d, 0) / time.Second) },
}

// Timestamp reads a time, and shows it in RFC 3339.
var Timestamp = scalar(framework.TypeString, time.Time{}, func(text string, w *problem.Warnings) (time.Time, error) {
	t, hadZone, err := instant.Parse(text)
	if err == nil && !hadZone {
		w.Warnf("it names no time zone, and is read as %s", instant.Format(t))
	}
	return t, err
}, func(t time.Time) any { return instant.Format(t) })

// Words shows a list of texts.
var Words = Codec[[]string]{
	fieldType: framework.TypeStringSlice,
	show:      func(all []string) any { return append([]string{}, all...) },
}

// ListOf shows each item through its own fields.
func ListOf[T any](item Fields[T]) Codec[[]*T] {
	return Codec[[]*T]{fieldType: framework.TypeSlice, show: func(items []*T) any {
		all := make([]any, len(items))
		for i := range items {
			all[i] = item.Show(items[i])
		}
		return all
	}}
}

// MapOf shows each value through a function.
func MapOf[V any](show func(V) any) Codec[map[string]V] {
	return Codec[map[string]V]{fieldType: framework.TypeMap, show: func(values map[string]V) any {
		all := make(map[string]any, len(values))
		for key, value := range values {
			all[key] = show(value)
		}
		return all
	}}
}
