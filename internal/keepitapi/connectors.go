package keepitapi

import (
	"context"
	"io"
	"net/http"
	"strings"
)

// Connector is one service that an account backs up. Keepit's API calls it a device.
type Connector struct {
	GUID, Name string
	// Accessible is false if the caller may see it listed, and not what is in it.
	Accessible bool
}

// ListConnectors returns the account's connectors, less those that are being deleted.
func (c Client) ListConnectors(ctx context.Context, account string) (connectors []Connector, err error) {
	err = c.do(ctx, &call{
		name:    "connectors",
		op:      "list connectors",
		method:  http.MethodGet,
		account: account,
		path:    "/devices",
		accept:  acceptV4,
		limit:   maxDirectory,
		read: func(r io.Reader) (err error) {
			connectors, err = readConnectors(r)
			return err
		},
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
		guid := strings.TrimSpace(cloud.GUID)
		if guid == "" || strings.TrimSpace(cloud.Deadline) != "" {
			continue
		}
		connectors = append(connectors, Connector{
			GUID:       guid,
			Name:       strings.TrimSpace(cloud.Name),
			Accessible: !strings.EqualFold(strings.TrimSpace(cloud.Accessible), "false"),
		})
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
		name:    "grant",
		op:      "grant a connector",
		method:  http.MethodPost,
		account: account,
		path:    "/devices/" + guid + "/access_list",
		accept:  acceptXML,
		body:    member{Name: name},
		read:    readAcknowledgement,
	})
}
