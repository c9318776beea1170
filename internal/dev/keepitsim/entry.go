package keepitsim

import (
	"cmp"
	"slices"
	"time"
)

// entry is a token with what Keepit keeps beside it.
type entry struct {
	Token
	serial int
	// owner is the login that a secondary token belongs to.
	owner string
	// ancestorsEnd is kept because the ancestors may be deleted.
	ancestorsEnd time.Time
	// generation is 0 for a login, 1 for a token that a login made, and so on.
	generation       int
	lastUse, updated time.Time
	granted          []*connector
	unlisted         bool
	listedAsEnded    bool
	// signsInTo is set if who-am-I and the token's reach go by another account than the one that holds it.
	signsInTo string

	// knownFrom and stale are what Lag leaves behind, on the caller's clock.
	knownFrom time.Time
	stale     []stalePassword
}

// stalePassword has been replaced, but sign-ins have not yet heard of that.
type stalePassword struct {
	password string
	until    time.Time
}

// end is on Keepit's clock, and zero for never.
func (e *entry) end(sw *Switches) time.Time {
	start := e.Created
	if sw.SlidingLifetime && e.lastUse.After(start) {
		start = e.lastUse
	}
	if sw.UpdateRestartsLifetime && e.updated.After(start) {
		start = e.updated
	}
	limits := e.Token
	switch {
	case sw.LifetimeWins && limits.Lifetime != "":
		limits.Expires = time.Time{}
	case sw.ExpiresWins && !limits.Expires.IsZero():
		limits.Lifetime = ""
	}
	end := limits.endFrom(start)
	if sw.ChildEndsWithParent {
		end = earlier(end, e.ancestorsEnd)
	}
	return end
}

func (e *entry) endedAt(now time.Time, sw *Switches) bool {
	end := e.end(sw)
	return !end.IsZero() && !now.Before(end)
}

func (e *entry) lagging() bool { return time.Now().Before(e.knownFrom) }

func (e *entry) passwordInEffect() string {
	for _, old := range e.stale {
		if time.Now().Before(old.until) {
			return old.password
		}
	}
	return e.Password
}

func (e *entry) changePassword(password string, lag time.Duration) {
	e.stale = slices.DeleteFunc(e.stale, func(old stalePassword) bool { return !time.Now().Before(old.until) })
	if lag > 0 {
		e.stale = append(e.stale, stalePassword{password: e.Password, until: time.Now().Add(lag)})
	}
	e.Password = password
}

func (s *Simulator) add(t Token) *entry {
	t.Account = cmp.Or(t.Account, s.account)
	t.Rights = cmp.Or(t.Rights, s.rightsOf(t.ACL))
	if t.Name == "" {
		t.Name = s.newSecret()
	}
	if t.Password == "" {
		t.Password = s.newSecret()
	}
	if t.Created.IsZero() {
		t.Created = s.now()
	}
	s.serial++
	e := &entry{Token: t, serial: s.serial, owner: s.login.Name}
	if parent := s.tokens[t.Parent]; parent != nil {
		e.ancestorsEnd = earlier(parent.end(&s.switches), parent.ancestorsEnd)
		e.generation = parent.generation + 1
		e.owner = parent.loginName()
	}
	s.unfile(t.Name)
	s.file(e)
	return e
}

// home is the account that the token signs in to.
func (e *entry) home() string { return cmp.Or(e.signsInTo, e.Account) }

// loginName is the token's own name if it is a login, and else its owner's.
func (e *entry) loginName() string {
	if e.Primary {
		return e.Name
	}
	return e.owner
}

// file puts a token where it is looked up. An unknown account is opened, outside the main account's reach.
func (s *Simulator) file(e *entry) {
	a := s.accounts[e.Account]
	if a == nil {
		a = s.openAccount(e.Account, Account{})
	}
	s.tokens[e.Name] = e
	a.tokens[e.Name] = e
	s.passwords[e.Password] = true
}

func (s *Simulator) unfile(name string) *entry {
	e := s.tokens[name]
	if e != nil {
		delete(s.tokens, name)
		delete(s.accounts[e.Account].tokens, name)
	}
	return e
}

func (s *Simulator) rename(e *entry, name string) {
	for _, other := range s.tokens {
		if other.Parent == e.Name {
			other.Parent = name
		}
		if other.owner == e.Name {
			other.owner = name
		}
	}
	s.unfile(e.Name)
	e.Name = name
	s.file(e)
}

func (s *Simulator) remove(name string) {
	gone := s.unfile(name)
	if gone == nil {
		return
	}
	s.removed = append(s.removed, gone)
	s.lastRemoved[name] = gone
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
	if e := s.tokens[name]; e != nil && !e.endedAt(s.exactNow(), &s.switches) {
		return e
	}
	return nil
}

// changeable returns the token that an update or a grant finds, or nil.
func (s *Simulator) changeable(account, name string) *entry {
	if e := s.working(name); e != nil && e.Account == account && (!s.switches.LagHitsChanges || !e.lagging()) {
		return e
	}
	return nil
}
