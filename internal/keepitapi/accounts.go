package keepitapi

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
)

// Account is a subaccount.
type Account struct {
	ID, Parent    string
	Name, Company string
}

// ListAccounts returns an account's direct children.
func (c Client) ListAccounts(ctx context.Context, parent string) (accounts []Account, err error) {
	err = c.do(ctx, &call{
		name:    "accounts",
		op:      "list subaccounts",
		method:  http.MethodGet,
		account: parent,
		path:    "/users",
		accept:  acceptV1,
		limit:   maxDirectory,
		read: func(r io.Reader) (err error) {
			accounts, err = readAccounts(r, parent)
			return err
		},
	})
	// A 404 means that there are none only if the account itself exists, which its list of roles shows.
	if HasStatus(err, http.StatusNotFound) {
		if _, rolesErr := c.ListRoles(ctx, parent); rolesErr == nil {
			return nil, nil
		}
	}
	return accounts, err
}

// readAccounts also reads version 0, which has ids alone.
func readAccounts(r io.Reader, parent string) (accounts []Account, err error) {
	reply, err := readDirectory[struct {
		IDs   []string `xml:"id"`
		Users []struct {
			ID      string `xml:"id"`
			Name    string `xml:"full_name"`
			Company string `xml:"company_name"`
		} `xml:"user"`
	}](r, "users")
	for _, id := range reply.IDs {
		accounts = append(accounts, Account{ID: strings.TrimSpace(id), Parent: parent})
	}
	for _, u := range reply.Users {
		accounts = append(accounts, Account{
			ID:      strings.TrimSpace(u.ID),
			Parent:  parent,
			Name:    u.Name,
			Company: u.Company,
		})
	}
	unusable := func(a Account) bool { return a.ID == parent || CheckAccountID(a.ID) != nil }
	return slices.DeleteFunc(accounts, unusable), err
}
