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
	accounts map[string]bool
	roles    []string
	tokens   map[string]*entry
	removed  []Token
	// failures counts each name's failed sign-ins in a row.
	failures map[string]int
	window   rateWindow

	weather
	traffic
}

// New returns an account that has a login, a browser session and an admin API token.
func New(o Options) *Simulator {
	s := &Simulator{
		random:   rand.New(rand.NewPCG(o.Seed, 0)), //nolint:gosec // It must be repeatable.
		switches: o.Switches, tokens: map[string]*entry{}, failures: map[string]int{},
		roles: []string{
			adminACL, "BackupAdmin", "FullSupport", "StandardSupport", "LimitedSupport", "ReadOnlySupport",
			"Audit", "SsoAdmin", "PMRAdmin", "ComplianceAdmin", "PartnerParent", "MSPPartner",
		},
		weather: weather{queued: map[Op][]Fault{}},
		traffic: traffic{calls: map[Op]int{}, passwords: map[string]bool{}},
	}
	s.account = s.newAccountID()
	s.accounts = map[string]bool{s.account: true}
	s.login = s.AddToken(Token{Name: "admin@example.com", Descr: "Administrator", ACL: adminACL, Primary: true}).Credentials()
	s.AddToken(Token{Descr: "Browser session", ACL: adminACL, Lifetime: "P1Y"})
	s.root = s.AddToken(Token{Descr: "Admin API token", ACL: adminACL}).Credentials()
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

// AddSubaccount returns the id of a new account that the main one may address.
func (s *Simulator) AddSubaccount() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := s.newAccountID()
	s.accounts[id] = true
	return id
}

// AddRole adds a custom role.
func (s *Simulator) AddRole(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roles = append(s.roles, name)
}

// AddToken adds a token as if the login had made it, and returns it with its blanks filled.
func (s *Simulator) AddToken(t Token) Token {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !t.Primary {
		t.Parent = cmp.Or(t.Parent, s.login.Name)
	}
	t.ACL, t.Descr = cmp.Or(t.ACL, "ReadOnlySupport"), cmp.Or(t.Descr, "API token")
	return s.add(t)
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
	all := slices.Clone(s.removed)
	for _, e := range s.tokens {
		all = append(all, e.Token)
	}
	return all
}

// EditToken changes a token as an administrator at Keepit could. The name stays.
func (s *Simulator) EditToken(name string, edit func(*Token)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.tokens[name]; e != nil {
		edit(&e.Token)
		e.Name = name
		s.passwords[e.Password] = true
	}
}

// RemoveToken deletes a token as an administrator at Keepit could.
func (s *Simulator) RemoveToken(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(name)
}

// Accepts reports whether the credentials would sign in. It spends no single-use token.
func (s *Simulator) Accepts(c Credentials) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holder(c) != nil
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

func (s *Simulator) newAccountID() string {
	id := string(s.draw(18, lowerAlphanumeric))
	return strings.Join([]string{id[:6], id[6:12], id[12:]}, "-")
}

func now() time.Time { return time.Now().UTC().Truncate(time.Second) }
