package keepit

import (
	"context"
	"sync"
	"time"
)

// lostTokenSearch lists each account once, however many tokens are looked for.
type lostTokenSearch struct {
	mu       sync.Mutex
	accounts map[string]func() (map[marker]*listedToken, error)
}

func (s *lostTokenSearch) markedIn(ctx context.Context, conn *connection, account string) (map[marker]*listedToken, error) {
	key := string(conn.Host) + "/" + account
	s.mu.Lock()
	if s.accounts == nil {
		s.accounts = map[string]func() (map[marker]*listedToken, error){}
	}
	if s.accounts[key] == nil {
		s.accounts[key] = sync.OnceValues(func() (map[marker]*listedToken, error) {
			list, err := conn.freshListing(ctx, account)
			if err != nil {
				return nil, err
			}
			return list.marked(), nil
		})
	}
	result := s.accounts[key]
	s.mu.Unlock()
	return result()
}

// marked returns the tokens that have a marker. If someone has copied one to
// another token, the older of the two is the engine's.
func (l *listing) marked() map[marker]*listedToken {
	marked := map[marker]*listedToken{}
	for _, token := range l.tokens {
		if m := markerIn(token.descrStart); m != (marker{}) && (marked[m] == nil || token.created.Before(marked[m].created)) {
			marked[m] = token
		}
	}
	return marked
}

// findLost looks for a pending record's token, and completes the record if it
// is there. Only the marker counts: an assigned name may be someone else's.
func (b *backend) findLost(ctx context.Context, r *record, search *lostTokenSearch) (bool, error) {
	conn, err := b.connectionFor(ctx, r)
	if err != nil {
		return false, err
	}
	issuerID, err := b.issuer.id(ctx)
	if err != nil {
		return false, err
	}
	marked, err := search.markedIn(ctx, conn, r.AccountID)
	token := marked[marker{issuerID, r.ID}]
	if token == nil {
		return false, err
	}
	r.Username, r.IssuedAt, r.EndedBy = token.name, time.Now(), token.lastEnd()
	return true, nil
}
