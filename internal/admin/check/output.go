package check

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// width is the most columns that a line has.
const width = 100

// plan says what the run will do, before Keepit is asked anything.
func plan(opts options, c config) string {
	text := fmt.Sprintf("This check creates about 25 throwaway API tokens at Keepit and deletes them again, "+
		"in about 30 seconds. Each is set to expire within %.0f minutes. Four have the root credential's own role, "+
		"to try its rotation, and their passwords never leave this process. The others have a low role. "+
		"The root credential is not changed. Ctrl+C stops the check and deletes its tokens.",
		probe.LongestLife.Minutes())
	if opts.readOnly {
		text = "This check sends only GET requests to Keepit. It creates and changes nothing."
	}
	if len(c.ignored) > 0 {
		text += "\nThese fields are ignored, as only Vault uses them: " + strings.Join(c.ignored, ", ") + "."
	}
	if c.isReencoded {
		text += "\nThe config has a byte order mark or is in UTF-16. Save it as plain UTF-8 for Vault's CLI."
	}
	return wrap(text) + "\n"
}

// describe returns the table of checks and the conclusion.
func describe(report *selftest.Report, resp *logical.Response, opts options) string {
	header := fmt.Sprintf("vault-plugin-secrets-keepit %s; root credential: %s", resp.Data["version"], report.RootKind)
	if opts.readOnly {
		return header + "\n\n" + table(report, opts.checks()) + "\n" + wrap(readOnlyConclusion(report))
	}
	header += "; acl tried: " + report.ACL
	conclusion := report.Summary() + ".\n\n" + report.Conclusion()
	return wrap(header) + "\n" + table(report, opts.checks()) + "\n" + wrap(conclusion)
}

// table has a row for each check. Neighbours that could not tell for one cause give it once.
func table(report *selftest.Report, checks []string) string {
	const row = "%-25s%-9s"
	var out strings.Builder
	out.WriteString(fmt.Sprintf(row, "CHECK", "RESULT") + "DETAIL\n")
	previous := ""
	for _, name := range checks {
		result := report.Results[name]
		finding := result.Finding
		if finding == previous && result.Verdict == probe.CannotTell {
			finding = "as above"
		}
		previous = result.Finding
		start := fmt.Sprintf(row, name, result.Verdict)
		out.WriteString(wrapLine(start, finding, len(start)))
	}
	return out.String()
}

func readOnlyConclusion(report *selftest.Report) string {
	shown := "Keepit answers at this host and accepts the root credential. The table shows which of its lists " +
		"the engine can read."
	if report.Inconclusive {
		shown = "Some calls failed, so run it again once the failure in the table has passed."
	}
	return "What this shows: " + shown + "\n" +
		"What it leaves open: whether Keepit creates tokens, gives them just their acl, lets them expire and " +
		"deletes them, and whether rotation works. So there is no outcome.\n" +
		"Next step: Run the check without -read-only."
}

// writeJSON prints the self-test's response, with its warnings as one more field.
func writeJSON(out io.Writer, resp *logical.Response) error {
	report := maps.Clone(resp.Data)
	report["warnings"] = append([]string{}, resp.Warnings...)
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(report)
}

// describeLeft names the tokens that may still be at Keepit. It is the only output that is not for sharing.
func describeLeft(left []leftToken) string {
	if len(left) == 0 {
		return ""
	}
	text := "\n" + wrap(fmt.Sprintf("%s could not be deleted, and may still be at Keepit. A Master Admin can "+
		"delete API tokens in Keepit's web app, under Security. Leave these lines out of what you send on.",
		plain.Count(len(left), "throwaway token")))
	for _, token := range left {
		name := cmp.Or(token.name, "the one whose description starts with "+token.marker.String())
		end := "may never expire"
		if !token.endsBy.IsZero() {
			end = "set to expire by " + instant.Format(token.endsBy)
		}
		text += fmt.Sprintf("  %s (%s)\n", name, end)
	}
	return text
}

// shareable takes from one of the engine's errors all that could name someone.
func shareable(err error, c config, opts options) error {
	text := err.Error()
	// This advice is for a config that is to be stored.
	text, _, _ = strings.Cut(text, "; to store the config unchecked")

	private := []string{opts.account}
	for _, field := range []string{"username", "password", "account_id"} {
		value, _ := c.fields[field].(string)
		private = append(private, value)
	}
	if strings.Contains(text, " at Keepit: ") {
		return errors.New(selftest.Hide(text, private...))
	}
	// A mistake in a field, or in a flag, repeats only what was typed.
	for _, value := range private {
		if value != "" {
			text = strings.ReplaceAll(text, strconv.Quote(value), "*")
		}
	}
	return errors.New(text)
}

// wrap breaks each line of a text at its spaces, and ends it with a line break.
func wrap(text string) string {
	var out strings.Builder
	for line := range strings.SplitSeq(text, "\n") {
		if item, isItem := strings.CutPrefix(line, "  - "); isItem {
			out.WriteString(wrapLine("  - ", item, len("  - ")))
		} else {
			out.WriteString(wrapLine("", line, 0))
		}
	}
	return out.String()
}

// wrapLine puts the words of text after start, and indents the lines that follow the first.
func wrapLine(start, text string, indent int) string {
	var out strings.Builder
	line := start
	for i, word := range strings.Fields(text) {
		switch {
		case i == 0:
			line += word
		case utf8.RuneCountInString(line+" "+word) > width:
			out.WriteString(line + "\n")
			line = strings.Repeat(" ", indent) + word
		default:
			line += " " + word
		}
	}
	return out.String() + line + "\n"
}
