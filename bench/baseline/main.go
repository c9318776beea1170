// Command baseline is the least that a secrets engine for Keepit can do: one
// POST on a kept connection, a lease, and nothing stored. It is a yardstick for
// the benchmarks, and unfit for any other use.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/hashicorp/vault/sdk/plugin"
)

const body = "<token><descr>baseline</descr><acl>Audit</acl><primary>false</primary>" +
	"<lifetime>PT8H</lifetime><sessionkey/></token>"

// engine is configured once, before any read.
type engine struct {
	framework.Backend
	url, username, password string
	transport               http.Transport
}

func main() {
	if err := plugin.ServeMultiplex(&plugin.ServeOpts{BackendFactoryFunc: factory}); err != nil {
		log.Fatal(err)
	}
}

func factory(ctx context.Context, conf *logical.BackendConfig) (logical.Backend, error) {
	e := &engine{}
	route := func(pattern string, op logical.Operation, handle framework.OperationFunc) *framework.Path {
		return &framework.Path{
			Pattern: pattern, TakesArbitraryInput: true,
			Operations: map[logical.Operation]framework.OperationHandler{
				op: &framework.PathOperation{Callback: handle},
			},
		}
	}
	e.BackendType = logical.TypeLogical
	e.Paths = []*framework.Path{
		route("config", logical.UpdateOperation, e.configure),
		route("creds/reader", logical.ReadOperation, e.issue),
	}
	e.Secrets = []*framework.Secret{{Type: "token"}}
	return e, e.Setup(ctx, conf)
}

func (e *engine) configure(_ context.Context, req *logical.Request, _ *framework.FieldData) (*logical.Response, error) {
	field := func(name string) string { return fmt.Sprint(req.Data[name]) }
	e.url = field("host") + "/users/" + field("account_id") + "/tokens/"
	e.username = field("username")
	e.password = field("password")
	e.transport.MaxIdleConnsPerHost = 256
	e.transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
	e.transport.ForceAttemptHTTP2 = true
	e.transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(field("ca_cert")))
	return nil, nil
}

func (e *engine) issue(ctx context.Context, _ *logical.Request, _ *framework.FieldData) (*logical.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.SetBasicAuth(e.username, e.password)
	req.Header.Set("Accept", "application/vnd.keepit.v1+xml")
	req.Header.Set("Content-Type", "application/xml")
	reply, err := e.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = reply.Body.Close() }()
	text, err := io.ReadAll(reply.Body)
	if err != nil {
		return nil, err
	}
	var made struct {
		XMLName  xml.Name `xml:"credentials"`
		Name     string   `xml:"aname"`
		Password string   `xml:"apass"`
	}
	if err := xml.Unmarshal(text, &made); err != nil {
		return nil, err
	}
	resp := e.Secret("token").Response(
		map[string]any{"username": made.Name, "password": made.Password},
		map[string]any{"username": made.Name},
	)
	resp.Secret.TTL = 4 * time.Hour
	return resp, nil
}
