package acceptance

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const reviewScript = "scripts/access-review.sh"

// reviewRow has the cells of one token, by column.
type reviewRow map[string]string

func (r reviewRow) cells(columns string) string {
	var cells []string
	for _, column := range strings.Fields(columns) {
		cells = append(cells, r[column])
	}
	return strings.Join(cells, "|")
}

// rowsOf returns a review's rows by the token's name, which must not repeat.
func rowsOf(t *testing.T, review string) map[string]reviewRow {
	t.Helper()
	records, err := csv.NewReader(strings.NewReader(review)).ReadAll()
	require.NoError(t, err)
	rows := map[string]reviewRow{}
	for _, record := range records[1:] {
		row := reviewRow{}
		for i, column := range records[0] {
			row[column] = record[i]
		}
		name := strings.TrimPrefix(row["username"], "'")
		require.NotContains(t, rows, name)
		rows[name] = row
	}
	return rows
}

func (s *stage) review() (string, error) {
	return outputOf(s.command(s.dir, inProject(s.t, reviewScript)))
}

func TestAnAccessReviewHasEveryTokenAndItsHolder(t *testing.T) {
	slow(t)
	needs(t, "jq")
	withMount(t, func(s *stage) {
		s.closeBrowserSessions()
		own, customer := s.sim.AccountID(), s.sim.AddAccount(keepitsim.Account{Company: `Ærø "A", Ltd`})
		branch := s.sim.AddAccount(keepitsim.Account{Parent: customer, Company: "Branch"})
		s.vault("write", "keepit/roles/fixed", "acl=LimitedSupport", "account_id="+branch)
		ofApp, ofPerson := s.asAppRole("nightly").read(readerCreds), s.asPerson("alice").read(readerCreds)
		ofNobody, static := s.read("keepit/creds/fixed"), s.addStatic("siem", customer)
		byHand := s.sim.AddToken(keepitsim.Token{Name: "a/script", Descr: "Nightly report", ACL: "BackupAdmin", Parent: s.sim.Login().Name})
		s.requireSignIn(ofApp.credentials(), readerACL)
		s.requireSignIn(byHand.Credentials(), "BackupAdmin")

		auditor, before := s.as("auditor"), s.sim.Tokens()
		require.NoError(s.t, os.Symlink(inProject(s.t, "scripts"), filepath.Join(s.dir, "scripts")))
		auditor.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "An access review"))
		require.ElementsMatch(s.t, before, s.sim.Tokens())
		s.requireNoPasswordIn(filepath.Join(s.dir, "review.csv"))

		rows, got := rowsOf(s.t, textOf(s.t, filepath.Join(s.dir, "review.csv"))), map[string]string{}
		for name, row := range rows {
			got[name] = row.cells("kind account_id company acl role state holder")
		}
		require.Equal(s.t, map[string]string{
			ofApp.Data.Username:    "leased|" + own + "||Audit|backup-reader|live|approle:nightly",
			ofPerson.Data.Username: "leased|" + own + "||Audit|backup-reader|live|userpass:alice",
			ofNobody.Data.Username: "leased|" + branch + "|Branch|LimitedSupport|fixed|live|token",
			static.Name:            "static|" + customer + `|Ærø "A", Ltd|Audit|siem|live|`,
			s.sim.Root().Name:      "root|" + own + "||MasterAdmin||live|Vault",
			byHand.Name:            "unmanaged|" + own + "||BackupAdmin||live|" + s.sim.Login().Name,
		}, got)
		require.Equal(s.t, "alice", rows[ofPerson.Data.Username]["entity_name"])
		require.Equal(s.t, "never|Nightly report", rows[byHand.Name].cells("expires_at description"))
		require.Equal(s.t, s.field("keepit/tokens/"+ofApp.Data.TokenID, "expires_at"), rows[ofApp.Data.Username]["expires_at"])
		for name, used := range map[string]bool{ofApp.Data.Username: true, static.Name: true, byHand.Name: true, ofPerson.Data.Username: false} {
			require.Equal(s.t, used, rows[name]["last_used_at"] != "", name)
		}
	})
}

func TestEveryCellOfAnAccessReviewStaysText(t *testing.T) {
	needs(t, "jq")
	withMount(t, func(s *stage) {
		want := map[string]string{"plain": "plain", "Marketing 2": "Marketing 2", "a;=1+1": "a;'=1+1", `say "x", y`: `say "x", y`}
		for _, text := range []string{"=1+1", "+1", "-1", "@SUM(A1)", "＝1", "007", "1e5", "12-10", "(5)", "TRUE", "March 1", "#N/A", "'quoted"} {
			want[text] = "'" + text
		}
		account := s.sim.AddAccount(keepitsim.Account{Company: "=Company"})
		for text := range want {
			s.sim.AddToken(keepitsim.Token{Name: text, Descr: text, Account: account})
		}
		rows := rowsOf(s.t, s.must(s.review()))
		for _, cell := range want {
			require.Equal(s.t, cell+"|"+cell+"|'=Company", rows[strings.TrimPrefix(cell, "'")].cells("username description company"))
		}
	})
}

func TestAnIncompleteAccessReviewFailsAndPrintsNothing(t *testing.T) {
	slow(t)
	needs(t, "jq")
	withMount(t, func(s *stage) {
		fails := func(who *stage, cause string, args ...string) {
			s.t.Helper()
			output, err := outputOf(who.command(s.dir, inProject(s.t, reviewScript), args...))
			requireExitStatus(s.t, 2, err)
			require.ErrorContains(s.t, err, cause)
			require.Empty(s.t, output)
		}
		fails(s, "none/config cannot be read", "none")
		fails(s, "the mount's path is empty", "")
		fails(s.as("investigator"), "permission denied")

		// No account is known to have failed here, as the engine does not know of the customer.
		customer := s.sim.AddSubaccount()
		s.sim.Inject(func(call keepitsim.Call) (fault keepitsim.Fault) {
			if call.Op == keepitsim.OpAccounts {
				fault.Kind = keepitsim.HTML
			}
			return fault
		})
		fails(s, "the review would be incomplete")
		s.sim.Inject(nil)

		s.sim.BreakAccount(customer, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden})
		s.eventually(patience, "the account is named", func() bool {
			_, err := s.review()
			require.Error(s.t, err)
			return strings.Contains(err.Error(), "account "+customer+" could not be listed")
		})
		s.sim.BreakAccount(customer, keepitsim.Fault{})
		s.eventually(patience, "the review works again", func() bool {
			_, err := s.review()
			return err == nil
		})

		s.vault("write", "keepit/roles/fixed", "acl=Audit", "account_id="+customer)
		l := s.read("keepit/creds/fixed")
		s.sim.MoveAway(customer)
		require.Contains(s.t, s.bash(s.dir, inProject(s.t, reviewScript)+" 2>&1 >review.csv"), customer+" was deleted at Keepit or has moved")
		require.Equal(s.t, "leased", rowsOf(s.t, textOf(s.t, filepath.Join(s.dir, "review.csv")))[l.Data.Username]["kind"])
	})
}

// outOfTime is a CLI that cuts the engine's first list of all accounts short, as the engine does after 40 seconds.
const outOfTime = `#!/bin/sh
case "$*" in
*all_accounts=true*after=) vault "$@" | jq --arg last %s '
	.data.key_info |= with_entries(select(.value.account_id <= $last)) | .data.keys = (.data.key_info | keys)
	| .data.resume_after = $last | .warnings = ["time ran out; to go on, send the same request with after=" + $last]' ;;
*) exec vault "$@" ;;
esac
`

func TestAnAccessReviewFollowsResumeAfterAndPages(t *testing.T) {
	needs(t, "jq")
	withMount(t, func(s *stage) {
		s.closeBrowserSessions()
		accounts := []string{s.sim.AddSubaccount(), s.sim.AddSubaccount(), s.sim.AddSubaccount()}
		for _, account := range accounts {
			s.sim.AddToken(keepitsim.Token{Name: "in " + account, Account: account})
			s.read(readerCreds)
		}
		whole := s.must(s.review())
		require.Len(s.t, rowsOf(s.t, whole), 2*len(accounts)+1)

		cli := s.file("out-of-time", fmt.Sprintf(outOfTime, slices.Min(accounts)))
		require.NoError(s.t, os.Chmod(cli, 0o700))
		script := textOf(s.t, inProject(s.t, reviewScript))
		for _, limit := range []string{"page_size", "most_repeats"} {
			setting := regexp.MustCompile(`(?m)^` + limit + `=\d+$`)
			require.Regexp(s.t, setting, script)
			script = setting.ReplaceAllString(script, limit+"=2")
		}
		inPages := s.file("in-pages.sh", script)
		pieced := rowsOf(s.t, s.bash(s.dir, "VAULT_BIN="+cli+" sh "+inPages))
		require.Len(s.t, pieced, 2*len(accounts)+1)
		for name, row := range rowsOf(s.t, whole) {
			require.Equal(s.t, row.cells("kind account_id role"), pieced[name].cells("kind account_id role"))
		}

		s.file("out-of-time", strings.Replace(textOf(s.t, cli), "after=)", "after=*)", 1))
		_, err := outputOf(s.command(s.dir, "env", "VAULT_BIN="+cli, "sh", inPages))
		require.ErrorContains(s.t, err, "gets no further than "+slices.Min(accounts))
	})
}
