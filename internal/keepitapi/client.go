// Package keepitapi makes Keepit's calls, and knows nothing of Vault. It never
// repeats a change that Keepit may have made, sends DELETE to a token's path
// alone, and keeps passwords out of its errors.
package keepitapi

import (
	"context"
	"encoding/xml"
	"io"
	"net/http"
	"time"
)

const (
	acceptXML = "application/xml"
	acceptV1  = "application/vnd.keepit.v1+xml"
	acceptV2  = "application/vnd.keepit.v2"
	acceptV4  = "application/vnd.keepit.v4+xml"

	// maxKeepitName bounds a name that Keepit chose or that an operator made there.
	maxKeepitName = 512
)

// Credentials are a Keepit token's name and password.
type Credentials struct {
	Username string
	Password string
}

// Identity decides which credentials sign a call. It may run send again with
// others after Keepit has rejected the first.
type Identity interface {
	Sign(ctx context.Context, send func(Credentials) error) error
}

// Sign signs with these credentials and no others.
func (c Credentials) Sign(_ context.Context, send func(Credentials) error) error { return send(c) }

// Client makes Keepit's calls. It knows nothing of Vault.
type Client struct {
	transport *Transport
	identity  Identity
	noRetries bool
}

// As returns a client that signs with other credentials.
func (c Client) As(who Identity) Client {
	c.identity = who
	return c
}

// Closed returns the error of every call, if none may be made.
func (c Client) Closed() error { return c.transport.Closed }

// Once returns a client that repeats a call only if a rate limit turned it away.
func (c Client) Once() Client {
	c.noRetries = true
	return c
}

// NewToken is the body of a create. Without a name, Keepit makes the credentials.
type NewToken struct {
	XMLName    xml.Name  `xml:"token"`
	Descr      string    `xml:"descr"`
	ACL        string    `xml:"acl,omitempty"`
	Primary    bool      `xml:"primary"`
	Lifetime   string    `xml:"lifetime,omitempty"`
	Expires    string    `xml:"expires,omitempty"`
	SingleUse  bool      `xml:"singleuse,omitempty"`
	SessionKey *struct{} `xml:"sessionkey"`
	Name       string    `xml:"aname,omitempty"`
	Password   string    `xml:"apass,omitempty"`
}

// TokenUpdate is the body of an update.
type TokenUpdate struct {
	XMLName  xml.Name `xml:"token_update"`
	Password string   `xml:"apass"`
	Lifetime string   `xml:"lifetime,omitempty"`
	Expires  string   `xml:"expires,omitempty"`
}

// WhoAmI returns the account that the credentials belong to.
func (c Client) WhoAmI(ctx context.Context) (account string, err error) {
	err = c.do(ctx, whoAmICall(&account))
	return account, err
}

func whoAmICall(account *string) *call {
	return &call{
		name:       "whoami",
		op:         "check the credentials",
		method:     http.MethodGet,
		accept:     acceptXML,
		signInOnly: true,
		read: func(r io.Reader) (err error) {
			*account, err = readAccount(r)
			return err
		},
	}
}

// CreateToken returns the new token's credentials and the time at which the
// request that made it was sent.
func (c Client) CreateToken(ctx context.Context, account string, token NewToken) (Credentials, time.Time, error) {
	if token.Name == "" {
		token.SessionKey = &struct{}{}
	}
	made := Credentials{Username: token.Name, Password: token.Password}
	create := &call{
		name:    "create",
		op:      "create a token",
		method:  http.MethodPost,
		account: account,
		path:    "/tokens/",
		accept:  acceptV1,
		body:    token,
		secret:  token.Password,
		read: func(r io.Reader) (err error) {
			made, err = readCredentials(r, made)
			return err
		},
	}
	if err := c.do(ctx, create); err != nil {
		return Credentials{}, time.Time{}, err
	}
	return made, create.sentAt, nil
}

// ListTokens returns the account's logins, sessions and API tokens.
func (c Client) ListTokens(ctx context.Context, account string) (*Listing, error) {
	return c.listTokens(ctx, account, false)
}

// ListTokensInFull is ListTokens with each token's About, which takes far more memory.
func (c Client) ListTokensInFull(ctx context.Context, account string) (*Listing, error) {
	return c.listTokens(ctx, account, true)
}

func (c Client) listTokens(ctx context.Context, account string, inFull bool) (list *Listing, err error) {
	err = c.do(ctx, &call{
		name:    "list",
		op:      "list tokens",
		method:  http.MethodGet,
		account: account,
		path:    "/tokens?secondary=1",
		accept:  acceptV2,
		limit:   maxListing,
		read: func(r io.Reader) (err error) {
			list, err = readListing(r, inFull)
			return err
		},
	})
	if err != nil {
		return nil, err
	}
	list.Skew = c.Skew()
	return list, nil
}

// UpdateToken changes a token's password.
func (c Client) UpdateToken(ctx context.Context, account, name string, update TokenUpdate) error {
	return c.changeToken(ctx, name, &call{
		name:    "update",
		op:      "change a password",
		method:  http.MethodPut,
		account: account,
		body:    update,
		secret:  update.Password,
	})
}

// DeleteToken deletes a token. A refusal does not show that the token is still there.
func (c Client) DeleteToken(ctx context.Context, account, name string) error {
	return c.changeToken(ctx, name, &call{
		name:    "delete",
		op:      "delete a token",
		method:  http.MethodDelete,
		account: account,
	})
}

func (c Client) changeToken(ctx context.Context, name string, change *call) error {
	if err := CheckTokenName(name); err != nil {
		return err
	}
	change.path = "/tokens/" + EscapeName(name)
	change.accept = acceptXML
	change.read = readAcknowledgement
	return c.do(ctx, change)
}
