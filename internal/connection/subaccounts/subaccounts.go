// Package subaccounts knows which accounts are below the mount's, by lists that
// are at most five minutes old. An account that cannot be listed hides only those below it.
package subaccounts

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// A request for an account that is not known asks Keepit again: for the mount's
// own children nearly at once, and for those further down, which takes a call
// for each account, once a minute.
const (
	childrenReuse = 2 * time.Second
	deeperReuse   = time.Minute
	longestWalk   = 2 * time.Minute
	// maxAge allows for a walk that starts from a list which is reused.
	maxAge = 5*time.Minute - childrenReuse
)

// Directory is what is known of the accounts below a mount's.
type Directory struct {
	children, deeper *memo.Memory[connection.Key, accountSet]
}

// accountSet is a set of accounts, with the reason if it may lack some.
type accountSet struct {
	ids        map[string]bool
	incomplete error
}

// NewDirectory returns a Directory whose calls end with lifetime.
func NewDirectory(lifetime context.Context) *Directory {
	return &Directory{
		children: memo.New[connection.Key, accountSet](lifetime, maxAge),
		deeper:   memo.New[connection.Key, accountSet](lifetime, maxAge),
	}
}

// Has reports whether Keepit has an account with exactly this id below the
// mount's. An error means that no list says either way.
func (d *Directory) Has(ctx context.Context, conn *connection.Conn, id string) (bool, error) {
	children, _, _ := d.children.Peek(conn.Key())
	deeper, _, _ := d.deeper.Peek(conn.Key())
	if children.ids[id] || deeper.ids[id] {
		return true, nil
	}
	children, err := d.listChildren(ctx, conn)
	if err != nil || children.ids[id] {
		return err == nil, err
	}
	deeper, err = d.listDeeper(ctx, conn, children)
	if deeper.ids[id] {
		return true, nil
	}
	return false, cmp.Or(err, deeper.incomplete)
}

// All returns every account below the mount's. With an error, it returns those that were found.
func (d *Directory) All(ctx context.Context, conn *connection.Conn) ([]string, error) {
	children, err := d.listChildren(ctx, conn)
	if err != nil {
		return nil, err
	}
	deeper, err := d.listDeeper(ctx, conn, children)
	all := slices.AppendSeq(slices.Collect(maps.Keys(children.ids)), maps.Keys(deeper.ids))
	return all, cmp.Or(err, deeper.incomplete)
}

func (d *Directory) listChildren(ctx context.Context, conn *connection.Conn) (accountSet, error) {
	since := time.Now().Add(-childrenReuse)
	return d.children.Since(ctx, conn.Key(), since, func(ctx context.Context) (accountSet, error) {
		accounts, err := conn.Client.ListAccounts(ctx, conn.AccountID)
		found := accountSet{ids: map[string]bool{}}
		for _, a := range accounts {
			found.ids[a.ID] = true
		}
		return found, err
	})
}

// listDeeper takes an account whose children Keepit refuses to list as having none.
func (d *Directory) listDeeper(ctx context.Context, conn *connection.Conn, children accountSet) (accountSet, error) {
	since := time.Now().Add(-deeperReuse)
	return d.deeper.Since(ctx, conn.Key(), since, func(ctx context.Context) (accountSet, error) {
		ctx, cancel := context.WithTimeout(ctx, longestWalk)
		defer cancel()
		var mu sync.Mutex
		found := accountSet{ids: map[string]bool{}}
		for level := slices.Sorted(maps.Keys(children.ids)); len(level) > 0; {
			var below []string
			pace.Each(ctx, level, func(parent string) {
				var accounts []keepitapi.Account
				err := conn.Within(ctx, connection.SideQuestion, func(ctx context.Context) (err error) {
					accounts, err = conn.Client.ListAccounts(ctx, parent)
					return err
				})
				mu.Lock()
				defer mu.Unlock()
				if err != nil && !keepitapi.IsRefusal(err) && found.incomplete == nil {
					found.incomplete = fmt.Errorf("the accounts below %s are not known: %w", parent, err)
				}
				for _, a := range accounts {
					if !found.ids[a.ID] && !children.ids[a.ID] && a.ID != conn.AccountID {
						found.ids[a.ID] = true
						below = append(below, a.ID)
					}
				}
			})
			level = below
		}
		if ctx.Err() != nil {
			found.incomplete = cmp.Or(found.incomplete, connection.ErrNoTurn)
		}
		return found, nil
	})
}
