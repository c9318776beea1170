// Package keepitsim simulates Keepit's token API. It keeps state, checks
// requests strictly, injects faults, and has a switch for each thing that is
// unknown of the real service. It shares no code with the engine, so that a
// mistake in one is not repeated in the other.
package keepitsim

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"
)

// Options set a simulator up.
type Options struct {
	// Seed decides every name and password.
	Seed uint64
	Switches
}

// Simulator is one Keepit account and its subaccounts. It is safe for concurrent use.
type Simulator struct {
	account     string
	login, root Credentials

	mu       sync.Mutex
	random   *rand.Rand
	switches Switches
	accounts map[string]*account
	roles    []role
	// partnerRoles are the main account's alone, once it is a partner's.
	partnerRoles []role
	tokens       map[string]*entry
	serial       int
	removed      []*entry
	// lastRemoved is by name, which a later token may have again.
	lastRemoved map[string]*entry
	// failures counts each name's failed sign-ins in a row.
	failures   map[string]int
	remembered map[Credentials]rememberedSignIn
	window     rateWindow

	weather
	traffic
}

// New returns an account that has a login, a browser session and an admin API token.
func New(o Options) *Simulator {
	s := &Simulator{
		random:      rand.New(rand.NewPCG(o.Seed, 0)), //nolint:gosec // It must be repeatable.
		switches:    o.Switches,
		tokens:      map[string]*entry{},
		failures:    map[string]int{},
		accounts:    map[string]*account{},
		lastRemoved: map[string]*entry{},
		roles:       ordinaryRoles(),
		remembered:  map[Credentials]rememberedSignIn{},
		weather:     weather{queued: map[Op][]Fault{}, latencyOf: map[Op]time.Duration{}},
		traffic: traffic{
			calls:        map[Op]int{},
			passwords:    map[string]bool{},
			wrongRuns:    map[string][][]time.Time{},
			newPasswords: map[string][]time.Time{},
		},
	}
	s.account = s.newID()
	s.openAccount(s.account, Account{})
	login := Token{Name: "admin@example.com", Descr: "Administrator", ACL: adminACL, Primary: true}
	s.login = s.AddToken(login).Credentials()
	s.AddToken(Token{Descr: "Browser session", ACL: adminACL, Lifetime: "P1Y"})
	s.root = s.AddToken(Token{Descr: "Admin API token", ACL: adminACL}).Credentials()
	if o.PartnerRoot {
		s.MakePartner(PartnerParent)
	}
	return s
}

// AccountID returns the id of the main account.
func (s *Simulator) AccountID() string { return s.account }

// Login returns the first credentials of the account's primary token.
func (s *Simulator) Login() Credentials { return s.login }

// Root returns the first credentials of an admin API token that never expires.
func (s *Simulator) Root() Credentials { return s.root }

// SetSwitches replaces all switches.
func (s *Simulator) SetSwitches(switches Switches) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.switches = switches
}

// AddToken adds a token as if the login had made it, and returns it with its blanks filled.
// The default ACL is Audit. Lag does not hold it back.
func (s *Simulator) AddToken(t Token) Token {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !t.Primary {
		t.Parent = cmp.Or(t.Parent, s.login.Name)
	}
	t.ACL = cmp.Or(t.ACL, lowACL)
	t.Descr = cmp.Or(t.Descr, "API token")
	return s.add(t).Token
}

// Token returns the token of that name, if it still works.
func (s *Simulator) Token(name string) (Token, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.working(name); e != nil {
		return e.Token, true
	}
	return Token{}, false
}

// Tokens returns the tokens that still work, by name.
func (s *Simulator) Tokens() (tokens []Token) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.tokens)) {
		if e := s.working(name); e != nil {
			tokens = append(tokens, e.Token)
		}
	}
	return tokens
}

// AllTokens returns every token that there has been, in no order.
func (s *Simulator) AllTokens() []Token {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]Token, 0, len(s.removed)+len(s.tokens))
	for _, e := range s.removed {
		all = append(all, e.Token)
	}
	for _, e := range s.tokens {
		all = append(all, e.Token)
	}
	return all
}

// EditToken changes a token as an administrator at Keepit could. The name stays.
// A new ACL brings its rights, unless the edit sets them too.
func (s *Simulator) EditToken(name string, edit func(*Token)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.unfile(name)
	if e == nil {
		return
	}
	before := e.Token
	edit(&e.Token)
	e.Name = name
	if e.Rights == "" || (e.ACL != before.ACL && e.Rights == before.Rights) {
		e.Rights = s.rightsOf(e.ACL)
	}
	if e.Password != before.Password {
		e.stale = nil
	}
	s.file(e)
}

// RenameToken gives a token another name, as an administrator at Keepit could.
// It reports false if there is no such token, or if the name is taken.
func (s *Simulator) RenameToken(name, to string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.tokens[name]
	if e == nil || s.tokens[to] != nil {
		return false
	}
	s.rename(e, to)
	return true
}

// RemoveToken deletes a token as an administrator at Keepit could.
func (s *Simulator) RemoveToken(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(name)
}

// SignOutEverywhere deletes all of a login's secondary tokens, as that button in Keepit does.
func (s *Simulator) SignOutEverywhere(login string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, e := range s.tokens {
		if !e.Primary && e.owner == login {
			s.remove(name)
		}
	}
}

const (
	lowerAlphanumeric = "abcdefghijklmnopqrstuvwxyz0123456789"
	// awkward are the characters of Keepit's generated credentials that a URL must escape.
	awkward  = "%+,?#@!()="
	alphabet = lowerAlphanumeric + "ABCDEFGHIJKLMNOPQRSTUVWXYZ-." + awkward
)

func (s *Simulator) draw(n int, from string) []byte {
	drawn := make([]byte, n)
	for i := range drawn {
		drawn[i] = from[s.random.IntN(len(from))]
	}
	return drawn
}

// newSecret returns a name or a password with at least one awkward character.
func (s *Simulator) newSecret() string {
	drawn := s.draw(24, alphabet)
	drawn[s.random.IntN(len(drawn))] = s.draw(1, awkward)[0]
	return string(drawn)
}

// newID returns an id for an account or a connector.
func (s *Simulator) newID() string {
	id := string(s.draw(18, lowerAlphanumeric))
	return strings.Join([]string{id[:6], id[6:12], id[12:]}, "-")
}
