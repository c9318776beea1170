// Command go makes one request to Keepit with a fresh token, and revokes the token.
//
//	go run ./examples/go [ROLE[/ACCOUNT]]
//
// The mount is KEEPIT_MOUNT, or else keepit.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/vault/api"
)

// The client would drop an empty account, and get a token in the role's own.
var roleAndAccount = regexp.MustCompile(`^[^-/][^/]*(/[\w-]+)?$`)

func main() {
	role := "backup-reader"
	if len(os.Args) > 1 {
		role = os.Args[1]
	}
	if len(os.Args) > 2 || !roleAndAccount.MatchString(role) {
		fmt.Fprintln(os.Stderr, "usage: go run ./examples/go [ROLE[/ACCOUNT]]")
		os.Exit(2)
	}
	mount := strings.Trim(cmp.Or(os.Getenv("KEEPIT_MOUNT"), "keepit"), "/")
	if err := run(mount, role); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(mount, role string) (err error) {
	// A signal ends only the work. Cutting the read or the revocation short would leave a token.
	work, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	vault, err := api.NewClient(nil) // It reads VAULT_ADDR and VAULT_TOKEN.
	if err != nil {
		return err
	}
	// One read gives the name and the password. Two reads would make two tokens.
	lease, err := vault.Logical().Read(mount + "/creds/" + role)
	if err != nil {
		return err
	}
	if lease == nil {
		return fmt.Errorf("nothing is mounted at %s/", mount)
	}
	defer func() { err = errors.Join(err, vault.Sys().Revoke(lease.LeaseID)) }()

	field := func(name string) string { return fmt.Sprint(lease.Data[name]) }
	return get(work, field("url")+"/users/", field("username"), field("password"))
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
