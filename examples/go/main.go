// Command go makes one request to Keepit with a fresh token, and revokes the token.
//
//	go run ./examples/go [ROLE]
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/hashicorp/vault/api"
)

func main() {
	role := "backup-reader"
	if len(os.Args) > 1 {
		role = os.Args[1]
	}
	if err := run(context.Background(), role); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, role string) (err error) {
	vault, err := api.NewClient(nil) // It reads VAULT_ADDR and VAULT_TOKEN.
	if err != nil {
		return err
	}
	// One read gives the name and the password. Two reads would make two tokens.
	lease, err := vault.Logical().ReadWithContext(ctx, "keepit/creds/"+role)
	if err != nil {
		return err
	}
	if lease == nil {
		return errors.New("nothing is mounted at keepit/")
	}
	// The token must go even if ctx was cancelled.
	defer func() {
		err = errors.Join(err, vault.Sys().RevokeWithContext(context.WithoutCancel(ctx), lease.LeaseID))
	}()

	field := func(name string) string { return fmt.Sprint(lease.Data[name]) }
	return get(ctx, field("url")+"/users/", field("username"), field("password"))
}

func get(ctx context.Context, url, username, password string) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	request.SetBasicAuth(username, password)
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode != http.StatusOK {
		return fmt.Errorf("GET %s: %s", url, reply.Status)
	}
	_, err = io.Copy(os.Stdout, reply.Body)
	return err
}
