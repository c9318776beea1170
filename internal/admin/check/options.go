package check

import (
	"errors"
	"flag"
	"io"
	"os"
	"strings"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
)

// Usage describes the command.
const Usage = `Usage: vault-plugin-secrets-keepit check [flags] config.json

Tests whether the engine works on your Keepit account. It needs no Vault, and never changes the
root credential, which is the admin API token or login in the file. Give - to read standard input.

  {"host": "dk-co", "username": "the token's name", "password": "its password"}

Flags:
  -acl NAME        the Keepit role of the throwaway tokens (default: the lowest, usually Audit)
  -account-id ID   test this subaccount instead of the root credential's own account
  -read-only       send only GET requests, and so make no token
  -json            print the whole report as JSON

The exit status is 0 for ready and limited, 1 for unusable, and 2 if the check could not run.
`

type options struct {
	file     string
	acl      string
	account  string
	readOnly bool
	json     bool
}

// parseOptions takes flags before and after the file.
func parseOptions(args []string) (opts options, _ error) {
	flags := flag.NewFlagSet("check", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&opts.acl, "acl", "", "")
	flags.StringVar(&opts.account, "account-id", "", "")
	flags.BoolVar(&opts.readOnly, "read-only", false, "")
	flags.BoolVar(&opts.json, "json", false, "")

	var files []string
	for {
		if err := flags.Parse(args); err != nil {
			return opts, err
		}
		if flags.NArg() == 0 {
			break
		}
		files = append(files, flags.Arg(0))
		args = flags.Args()[1:]
	}
	if len(files) != 1 {
		return opts, errors.New("give one file that has the host and the credentials, or - for standard input")
	}
	// Vault's CLI names the same file as @config.json.
	opts.file = files[0]
	if _, err := os.Stat(opts.file); err != nil {
		opts.file = strings.TrimPrefix(opts.file, "@")
	}
	return opts, nil
}

// checks returns the names of the checks that the run makes.
func (o options) checks() []string {
	if o.readOnly {
		return selftest.ReadOnlyChecks()
	}
	return selftest.Checks()
}
