package subaccounts

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// list is Keepit's answer about one account's direct children.
type list struct {
	// ids are sorted.
	ids []string
	// refusal is set if Keepit would not list them. It is an answer too, and is remembered as one.
	refusal error

	askedAt time.Time
	took    time.Duration
}

func (l list) has(account string) bool {
	_, found := slices.BinarySearch(l.ids, account)
	return found
}

func askForList(ctx context.Context, conn *connection.Conn, parent string) (list, error) {
	answer := list{askedAt: time.Now()}
	accounts, err := conn.Client.ListAccounts(ctx, parent)
	answer.took = time.Since(answer.askedAt)
	switch {
	case keepitapi.IsRefusal(err):
		answer.refusal = err
		return answer, nil
	case err != nil:
		return list{}, err
	}
	for _, a := range accounts {
		answer.ids = append(answer.ids, a.ID)
	}
	slices.Sort(answer.ids)
	return answer, nil
}

// listOf returns a list that was asked for after since. Callers share it.
func (d *Directory) listOf(ctx context.Context, conn *connection.Conn, parent string, since time.Time) (list, error) {
	key := accountKey{conn: conn.Key(), account: parent}
	return d.lists.Since(ctx, key, since, func(ctx context.Context) (list, error) {
		return askForList(ctx, conn, parent)
	})
}

// childrenOf is listOf for the account at the top, without whose list nothing is known. A refusal is an error.
func (d *Directory) childrenOf(ctx context.Context, conn *connection.Conn, top string, since time.Time) (list, error) {
	children, err := d.listOf(ctx, conn, top, since)
	return children, cmp.Or(err, children.refusal)
}

func unknownBelow(parent string, cause error) error {
	return fmt.Errorf("the accounts below %s are not known: %w", parent, cause)
}
