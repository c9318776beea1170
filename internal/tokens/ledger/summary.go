package ledger

import (
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/store"
)

// Summary is the part of a record that stays in memory: enough to count, list,
// compare and end tokens, and small enough for a hundred thousand of them.
type Summary struct {
	ID, Username string
	Standing     Standing

	traits                                                 unique.Handle[traits]
	issuedAt, expiresAt, endedBy, sentExpires, leasedUntil unixTime
}

// traits are what many tokens have in common, and so are held once.
type traits struct {
	role, account, acl, askedBy string
	host                        endpoint.URL
	state                       store.State
	byDate, listed              bool
	keepUntil                   unixTime
}

// Role is the Vault role that issued the token.
func (s Summary) Role() string { return s.traits.Value().role }

// Account is the account that has the token.
func (s Summary) Account() string { return s.traits.Value().account }

// Host is the Keepit host that has the token.
func (s Summary) Host() endpoint.URL { return s.traits.Value().host }

func summarise(r *store.Record) Summary {
	return Summary{
		ID: r.ID, Username: r.Username,
		traits: unique.Make(traits{
			role: r.Role, account: r.AccountID, acl: r.ACL, askedBy: r.Requester.DisplayName, host: r.Host,
			state: r.State, byDate: r.ByDate, listed: r.Listed, keepUntil: toUnix(r.KeepUntil),
		}),
		issuedAt: toUnix(r.IssuedAt), expiresAt: toUnix(r.ExpiresAt), endedBy: toUnix(r.EndedBy),
		sentExpires: toUnix(r.SentExpires), leasedUntil: toUnix(r.LeasedUntil),
	}
}

// Record returns as much of the record as the summary has. It is not for storing.
func (s Summary) Record() *store.Record {
	t := s.traits.Value()
	return &store.Record{
		ID: s.ID, Username: s.Username,
		Role: t.role, AccountID: t.account, ACL: t.acl, Requester: store.Requester{DisplayName: t.askedBy}, Host: t.host,
		State: t.state, ByDate: t.byDate, Listed: t.listed, KeepUntil: t.keepUntil.time(),
		IssuedAt: s.issuedAt.time(), ExpiresAt: s.expiresAt.time(), EndedBy: s.endedBy.time(),
		SentExpires: s.sentExpires.time(), LeasedUntil: s.leasedUntil.time(),
	}
}

// unixTime is a time in microseconds; 0 is no time.
type unixTime int64

func toUnix(t time.Time) unixTime {
	if t.IsZero() {
		return 0
	}
	return unixTime(t.UnixMicro())
}

func (u unixTime) time() time.Time {
	if u == 0 {
		return time.Time{}
	}
	return time.UnixMicro(int64(u)).UTC()
}
