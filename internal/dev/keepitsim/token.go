package keepitsim

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const adminACL = "MasterAdmin"

// Credentials are a token's name and password.
type Credentials struct{ Name, Password string }

// Token is a login, a browser session or an API token.
type Token struct {
	Name, Password     string
	Account            string
	Descr, ACL         string
	Parent             string // the name of the token that made it
	Primary, SingleUse bool
	Created            time.Time
	Lifetime           string // an ISO 8601 period
	Expires            time.Time
}

// Credentials returns the token's name and password.
func (t Token) Credentials() Credentials { return Credentials{t.Name, t.Password} }

// End returns when the token expires, or the zero time for never.
func (t Token) End() time.Time {
	byLifetime, _ := afterPeriod(t.Created, t.Lifetime)
	return earlier(byLifetime, t.Expires)
}

func (t Token) managesTokens() bool {
	return t.ACL == adminACL || t.ACL == "PartnerParent" || t.ACL == "MSPPartner"
}

// earlier takes the zero time as never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// periodShape has no weeks or fractions, as it is unknown whether Keepit reads them.
var periodShape = regexp.MustCompile(`^P(?:(\d{1,4})Y)?(?:(\d{1,4})M)?(?:(\d{1,5})D)?(?:T(?:(\d{1,6})H)?(?:(\d{1,7})M)?(?:(\d{1,9})S)?)?$`)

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

// entry is a token with what it keeps of its ancestors, who may be deleted.
type entry struct {
	Token
	ancestorsEnd time.Time
	// generation is 0 for a login, 1 for a token that a login made, and so on.
	generation int
}

func (s *Simulator) add(t Token) Token {
	t.Account = cmp.Or(t.Account, s.account)
	if t.Name == "" {
		t.Name = s.newSecret()
	}
	if t.Password == "" {
		t.Password = s.newSecret()
	}
	if t.Created.IsZero() {
		t.Created = now()
	}
	e := &entry{Token: t}
	if parent := s.tokens[t.Parent]; parent != nil {
		e.ancestorsEnd, e.generation = earlier(parent.End(), parent.ancestorsEnd), parent.generation+1
	}
	s.tokens[t.Name], s.passwords[t.Password] = e, true
	return t
}

func (s *Simulator) remove(name string) {
	gone := s.tokens[name]
	if gone == nil {
		return
	}
	delete(s.tokens, name)
	s.removed = append(s.removed, gone.Token)
	if s.switches.CascadeDelete {
		for _, e := range s.tokens {
			if e.Parent == name {
				s.remove(e.Name)
			}
		}
	}
}

// working returns the token of that name, unless it is deleted or has expired.
func (s *Simulator) working(name string) *entry {
	e := s.tokens[name]
	if e == nil {
		return nil
	}
	end := e.End()
	if s.switches.ChildEndsWithParent {
		end = earlier(end, e.ancestorsEnd)
	}
	if !end.IsZero() && !time.Now().Before(end) {
		return nil
	}
	return e
}

// holder returns the token that the credentials sign in as, or nil.
func (s *Simulator) holder(c Credentials) *entry {
	lockedOut := s.switches.LockOutAfter > 0 && s.failures[c.Name] >= s.switches.LockOutAfter
	if e := s.working(c.Name); e != nil && e.Password == c.Password && !lockedOut {
		return e
	}
	return nil
}
