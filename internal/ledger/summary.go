package ledger

import (
	"cmp"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/endpoint"
)

// Summary is the part of a record that stays in memory: enough to count, list
// and compare tokens, and small enough for a hundred thousand of them.
type Summary struct {
	ID, Username                              string
	traits                                    unique.Handle[traits]
	issuedAt, expiresAt, endedBy, sentExpires unixTime
}

// traits are what many tokens have in common, and so are held once.
type traits struct {
	role, account, acl, askedBy string
	host                        endpoint.URL
	state                       store.State
	byDate                      bool
}

// IssuedAt is the record's, in whole seconds.
func (s Summary) IssuedAt() time.Time { return s.issuedAt.time() }

// EndedBy is the record's, in whole seconds.
func (s Summary) EndedBy() time.Time { return s.endedBy.time() }

// SentExpires is the expires that Keepit was sent, if the token is limited by date.
func (s Summary) SentExpires() time.Time { return cmp.Or(s.sentExpires, s.endedBy).time() }

// Role is the Vault role that issued the token.
func (s Summary) Role() string { return s.traits.Value().role }

// Account is the account that has the token.
func (s Summary) Account() string { return s.traits.Value().account }

// ACL is the Keepit role that was asked for.
func (s Summary) ACL() string { return s.traits.Value().acl }

// Host is the Keepit host that has the token.
func (s Summary) Host() endpoint.URL { return s.traits.Value().host }

// State is the record's.
func (s Summary) State() store.State { return s.traits.Value().state }

// ByDate reports whether the token's limit was sent as expires.
func (s Summary) ByDate() bool { return s.traits.Value().byDate }

func (s *Summary) setState(state store.State) {
	t := s.traits.Value()
	t.state = state
	s.traits = unique.Make(t)
}

// Summarise returns what memory keeps of a record.
func Summarise(r *store.Record) Summary {
	return Summary{
		ID: r.ID, Username: r.Username,
		traits: unique.Make(traits{
			role: r.Role, account: r.AccountID, acl: r.ACL, askedBy: r.Requester.DisplayName, host: r.Host, state: r.State, byDate: r.ByDate,
		}),
		issuedAt: toUnix(r.IssuedAt), expiresAt: toUnix(r.ExpiresAt), endedBy: toUnix(r.EndedBy), sentExpires: toUnix(r.SentExpires),
	}
}

// Record returns as much of the record as the summary has.
func (s Summary) Record() *store.Record {
	t := s.traits.Value()
	return &store.Record{
		ID: s.ID, Username: s.Username,
		Role: t.role, AccountID: t.account, ACL: t.acl, Requester: store.Requester{DisplayName: t.askedBy}, Host: t.host, State: t.state, ByDate: t.byDate,
		IssuedAt: s.issuedAt.time(), ExpiresAt: s.expiresAt.time(), EndedBy: s.endedBy.time(), SentExpires: s.sentExpires.time(),
	}
}

// unixTime is a time in whole seconds; 0 is no time.
type unixTime int64

func toUnix(t time.Time) unixTime {
	if t.IsZero() {
		return 0
	}
	return unixTime(t.Unix())
}

func (u unixTime) time() time.Time {
	if u == 0 {
		return time.Time{}
	}
	return time.Unix(int64(u), 0).UTC()
}
