package connection

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// A request for an account that is not known asks Keepit again: for the mount's
// own children nearly at once, and for those further down, which takes a call
// for each account, once a minute.
const (
	childrenReuse    = 2 * time.Second
	descendantsReuse = time.Minute
)

// directory is what is known of the accounts below the mount's.
type directory struct {
	mu       sync.Mutex
	known    map[string]bool
	families map[string]family // by parent
	asking   singleflight.Group
	walking  singleflight.Group
}

type family struct {
	children []string
	at       time.Time
}

// Subaccounts asks Keepit for an account's direct children.
func (c *Conn) Subaccounts(ctx context.Context, parent string) ([]keepitapi.Account, error) {
	started := time.Now()
	accounts, err := c.Client.ListAccounts(ctx, parent)
	if err != nil {
		return nil, err
	}
	d := &c.directory
	d.mu.Lock()
	defer d.mu.Unlock()
	if parent == c.AccountID || d.known[parent] {
		if d.known == nil {
			d.known, d.families = map[string]bool{}, map[string]family{}
		}
		ids := make([]string, len(accounts))
		for i, a := range accounts {
			ids[i], d.known[a.ID] = a.ID, true
		}
		d.families[parent] = family{ids, started}
	}
	return accounts, nil
}

// IsSubaccount reports whether Keepit has an account with exactly this id below
// the mount's. One that has since moved away is refused by Keepit itself.
func (c *Conn) IsSubaccount(ctx context.Context, id string) (bool, error) {
	if c.directory.has(id) {
		return true, nil
	}
	if _, err := c.children(ctx, c.AccountID, childrenReuse); err != nil || c.directory.has(id) {
		return err == nil, err
	}
	_, err := c.Descendants(ctx)
	if c.directory.has(id) {
		return true, nil
	}
	return false, err
}

func (d *directory) has(id string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.known[id]
}

// children returns the ids from a list that is no older than maxAge.
func (c *Conn) children(ctx context.Context, parent string, maxAge time.Duration) ([]string, error) {
	d := &c.directory
	return Shared(ctx, &d.asking, parent, func() (_ []string, err error) {
		last := func() family {
			d.mu.Lock()
			defer d.mu.Unlock()
			return d.families[parent]
		}
		if time.Since(last().at) >= maxAge {
			_, err = c.Subaccounts(c.listings.lifetime, parent)
		}
		return last().children, err
	})
}

// Descendants returns every account below the mount's. Callers share one walk,
// which goes on if they give up. With an error, it returns those found so far.
func (c *Conn) Descendants(ctx context.Context) ([]string, error) {
	_, err := Shared(ctx, &c.directory.walking, "", func() (struct{}, error) { return struct{}{}, c.walk(c.listings.lifetime) })
	d := &c.directory
	d.mu.Lock()
	defer d.mu.Unlock()
	found := map[string]bool{}
	for next := []string{c.AccountID}; len(next) > 0; next = next[1:] {
		for _, id := range d.families[next[0]].children {
			if !found[id] && id != c.AccountID {
				found[id], next = true, append(next, id)
			}
		}
	}
	return slices.Collect(maps.Keys(found)), err
}

// walk takes an account whose children Keepit refuses to list as having none.
func (c *Conn) walk(ctx context.Context) error {
	level, err := c.children(ctx, c.AccountID, childrenReuse)
	seen := map[string]bool{c.AccountID: true}
	for err == nil && len(level) > 0 {
		var mu sync.Mutex
		var below []string
		group, failed := errgroup.WithContext(ctx)
		group.SetLimit(ParallelListings)
		for _, id := range level {
			if seen[id] || failed.Err() != nil {
				continue
			}
			seen[id] = true
			group.Go(func() error {
				children, err := c.children(ctx, id, descendantsReuse)
				if keepitapi.IsRefusal(err) {
					c.directory.noteChildless(id)
					return nil
				}
				mu.Lock()
				defer mu.Unlock()
				below = append(below, children...)
				return err
			})
		}
		err = group.Wait()
		level = below
	}
	return err
}

func (d *directory) noteChildless(id string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.families[id] = family{at: time.Now()}
}
