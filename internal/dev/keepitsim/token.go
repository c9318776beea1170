package keepitsim

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Credentials are a token's name and password.
type Credentials struct{ Name, Password string }

// Token is a login, a browser session or an API token. Its times are on Keepit's clock.
type Token struct {
	Name, Password     string
	Account            string
	Descr, ACL         string
	Rights             string // those in effect; by default, the ACL's
	Parent             string // the name of the token that made it
	Primary, SingleUse bool
	Created            time.Time
	Lifetime           string // an ISO 8601 period
	Expires            time.Time
}

// Credentials returns the token's name and password.
func (t Token) Credentials() Credentials { return Credentials{Name: t.Name, Password: t.Password} }

// End returns when the token's own limits end it, or the zero time for never.
// Simulator.EndOf also follows the switches.
func (t Token) End() time.Time { return t.endFrom(t.Created) }

func (t Token) endFrom(start time.Time) time.Time {
	byLifetime, _ := afterPeriod(start, t.Lifetime)
	return earlier(byLifetime, t.Expires)
}

// earlier takes the zero time as never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// periodShape has no weeks or fractions, as it is unknown whether Keepit reads them.
var periodShape = regexp.MustCompile(`^P(?:(\d{1,4})Y)?(?:(\d{1,4})M)?(?:(\d{1,5})D)?` +
	`(?:T(?:(\d{1,6})H)?(?:(\d{1,7})M)?(?:(\d{1,9})S)?)?$`)

func afterPeriod(start time.Time, period string) (end time.Time, valid bool) {
	parts := periodShape.FindStringSubmatch(period)
	if parts == nil || period == "P" || strings.HasSuffix(period, "T") {
		return time.Time{}, false
	}
	var n [6]int
	for i := range n {
		n[i], _ = strconv.Atoi(parts[i+1]) // A unit that is left out is zero.
	}
	return start.AddDate(n[0], n[1], n[2]).Add(time.Duration(n[3]*3600+n[4]*60+n[5]) * time.Second), true
}
