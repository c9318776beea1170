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
	ID       string
	Username string
	Standing Standing

	traits      unique.Handle[traits]
	requester   unique.Handle[requester]
	issuedAt    unixTime
	expiresAt   unixTime
	endedBy     unixTime
	sentExpires unixTime
	leasedUntil unixTime
}

// traits are what many tokens have in common, and so are held once.
type traits struct {
	role      string
	account   string
	acl       string
	host      endpoint.URL
	state     store.State
	byDate    bool
	listed    bool
	keepUntil unixTime
}

// requester is held apart from the traits, so that many requesters do not multiply those.
type requester struct {
	displayName string
	entityID    string
}

func summarise(r *store.Record) Summary {
	return Summary{
		ID:       r.ID,
		Username: r.Username,
		traits: unique.Make(traits{
			role:      r.Role,
			account:   r.AccountID,
			acl:       r.ACL,
			host:      r.Host,
			state:     r.State,
			byDate:    r.ByDate,
			listed:    r.Listed,
			keepUntil: toUnix(r.KeepUntil),
		}),
		requester:   unique.Make(requester{displayName: r.Requester.DisplayName, entityID: r.Requester.EntityID}),
		issuedAt:    toUnix(r.IssuedAt),
		expiresAt:   toUnix(r.ExpiresAt),
		endedBy:     toUnix(r.EndedBy),
		sentExpires: toUnix(r.SentExpires),
		leasedUntil: toUnix(r.LeasedUntil),
	}
}

// Role is the Vault role that issued the token.
func (s Summary) Role() string { return s.traits.Value().role }

// Account is the account that has the token.
func (s Summary) Account() string { return s.traits.Value().account }

// Host is the Keepit host that has the token.
func (s Summary) Host() endpoint.URL { return s.traits.Value().host }

// State is the record's state.
func (s Summary) State() store.State { return s.traits.Value().state }

// Requester is who asked for the token. It lacks the request's id.
func (s Summary) Requester() store.Requester {
	r := s.requester.Value()
	return store.Requester{DisplayName: r.displayName, EntityID: r.entityID}
}

// KeepUntil is the time before which the sweep must not delete the token.
func (s Summary) KeepUntil() time.Time { return s.traits.Value().keepUntil.time() }

// Target returns the token that the record is about.
func (s Summary) Target() store.Target {
	t := s.traits.Value()
	return store.Target{
		ID:          s.ID,
		Role:        t.role,
		Host:        t.host,
		AccountID:   t.account,
		Username:    s.Username,
		ACL:         t.acl,
		IssuedAt:    s.issuedAt.time(),
		ExpiresAt:   s.expiresAt.time(),
		EndedBy:     s.endedBy.time(),
		SentExpires: s.sentExpires.time(),
		ByDate:      t.byDate,
		Listed:      t.listed,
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
