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
		name: "accounts", op: "list subaccounts", method: http.MethodGet, account: parent, path: "/users", accept: acceptV1, limit: maxDirectory,
		read: func(r io.Reader) (err error) { accounts, err = readAccounts(r, parent); return err },
	})
	// A 404 means none only for an account that is there.
	if HasStatus(err, http.StatusNotFound) {
		if _, unknown := c.ListRoles(ctx, parent); unknown == nil {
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
		accounts = append(accounts, Account{ID: strings.TrimSpace(u.ID), Parent: parent, Name: u.Name, Company: u.Company})
	}
	return slices.DeleteFunc(accounts, func(a Account) bool { return a.ID == parent || CheckAccountID(a.ID) != nil }), err
}

// Connector is one service that an account backs up. Keepit's API calls it a device.
type Connector struct {
	GUID, Name string
	// Accessible is false if the caller may see it listed, and not what is in it.
	Accessible bool
}

// ListConnectors returns the account's connectors, less those that are being deleted.
func (c Client) ListConnectors(ctx context.Context, account string) (connectors []Connector, err error) {
	err = c.do(ctx, &call{
		name: "connectors", op: "list connectors", method: http.MethodGet, account: account, path: "/devices", accept: acceptV4, limit: maxDirectory,
		read: func(r io.Reader) (err error) { connectors, err = readConnectors(r); return err },
	})
	return connectors, err
}

func readConnectors(r io.Reader) (connectors []Connector, err error) {
	reply, err := readDirectory[struct {
		Clouds []struct {
			GUID       string `xml:"guid"`
			Name       string `xml:"name"`
			Accessible string `xml:"accessible"`
			Deadline   string `xml:"deletion-deadline"`
		} `xml:"cloud"`
	}](r, "devices")
	for _, cloud := range reply.Clouds {
		if guid := strings.TrimSpace(cloud.GUID); guid != "" && strings.TrimSpace(cloud.Deadline) == "" {
			connectors = append(connectors, Connector{guid, strings.TrimSpace(cloud.Name), !strings.EqualFold(strings.TrimSpace(cloud.Accessible), "false")})
		}
	}
	return connectors, err
}

// GrantConnector puts a token on a connector's access list. There is no call
// here that takes one off, as that is a DELETE under a connector's path.
func (c Client) GrantConnector(ctx context.Context, account, guid, name string) error {
	if !accountShape.MatchString(guid) {
		return NotMade("grant a connector", "its GUID is not safe in a URL")
	}
	type member struct {
		Name string `xml:"aname"`
	}
	return c.do(ctx, &call{
		name: "grant", op: "grant a connector", method: http.MethodPost, account: account, path: "/devices/" + guid + "/access_list", accept: acceptXML,
		body: member{name}, read: readAcknowledgement,
	})
}
