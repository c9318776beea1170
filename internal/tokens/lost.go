package tokens

import (
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// lostTokenSearch lists each account once, however many tokens are looked for.
type lostTokenSearch struct {
	began    time.Time
	turns    pace.Locks
	mu       sync.Mutex
	accounts map[string]markedTokens
}

type markedTokens struct {
	list     *keepitapi.Listing
	byMarker map[marker.Marker]*keepitapi.ListedToken
	err      error
}

func newLostTokenSearch() *lostTokenSearch {
	return &lostTokenSearch{began: time.Now(), accounts: map[string]markedTokens{}}
}

func (s *lostTokenSearch) markedIn(ctx context.Context, conn *connection.Conn, account string) markedTokens {
	key := string(conn.Host) + "/" + account
	release, err := s.turns.Acquire(ctx, key)
	if err != nil {
		return markedTokens{err: err}
	}
	defer release()
	s.mu.Lock()
	found, listed := s.accounts[key]
	s.mu.Unlock()
	if listed {
		return found
	}
	if found.list, found.err = conn.FreshListing(ctx, account); found.err == nil {
		found.byMarker = markedIn(found.list)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accounts[key] = found
	return found
}

// markedIn returns the tokens that have a marker. If someone has copied one to
// another token, the older of the two is the engine's.
func markedIn(l *keepitapi.Listing) map[marker.Marker]*keepitapi.ListedToken {
	marked := map[marker.Marker]*keepitapi.ListedToken{}
	for _, token := range l.Tokens {
		if m := marker.In(token.DescrStart); m != (marker.Marker{}) && (marked[m] == nil || token.Created.Before(marked[m].Created)) {
			marked[m] = token
		}
	}
	return marked
}

// findLost looks for a pending record's token, and completes the record if it
// is there. Only the marker counts: an assigned name may be someone else's.
func (v *Revoker) findLost(ctx context.Context, r *store.Record, search *lostTokenSearch) (bool, error) {
	conn, err := v.connectionFor(ctx, r)
	if err != nil {
		return false, err
	}
	issuerID, err := v.issuer.ID(ctx)
	if err != nil {
		return false, err
	}
	marked := search.markedIn(ctx, conn, r.AccountID)
	token := marked.byMarker[marker.Marker{Issuer: issuerID, TokenID: r.ID}]
	if token == nil {
		return false, marked.err
	}
	r.Username, r.IssuedAt, r.EndedBy = token.Name, time.Now(), marked.list.LastEnd(token)
	return true, nil
}
