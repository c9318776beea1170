package acceptance

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/period"
)

// plainPeriods are those that the module must convert, rather than refuse.
var plainPeriods = []string{
	"", "0", "0s", "PT0S", "3600", "0100", "3600.0", "10.5", " 1h ", "30d", "1h30m", "36h90s", "1.5h", "0.1h", "1w", "1y6mo",
	"PT1H", "pt1h", "PT60M", "PT48H", "P1W", "P1.5D", "P1M", "P12M", "P1Y", "PT10S", "PT20.05S", "PT1M0.5S", "PT10.001S", "P1Y2M3DT4H5M6S",
}

// spellings returns the plain periods, odd and wrong ones, and a seeded mixture of amounts and units.
func spellings() []string {
	all := append(slices.Clone(plainPeriods), "2 hours", "1 hour and 30 minutes", "1h 30m", "1H", "500ms", "PT0,5H", "P1.5Y", "PT1.0005S",
		"P", "PT", "P1DT", "pt", "1M", "1m1h", "1h1h", "P1H", "P1D1D", "-1h", "1e3", "1.", ".5h", "h", "soon", "P0.5M", "true", "1h\n30m")
	random := rand.New(rand.NewPCG(1, 2))
	amounts := []string{"0", "1", "7", "07", "10", "24", "59", "60", "90", "0.5", "1.25", "2.001", "0.333", "1.0004"}
	styles := [][]string{
		{"y", "mo", "w", "d", "h", "m", "s"}, {"y", "mo", "w", "d", "h", "m", "s", "ms"}, {"Y", "MO", "W", "D", "H", "M", "S"},
		{" years ", " months ", " weeks ", " days ", " hours ", " min ", " sec "}, {"P", "Y", "M", "W", "D", "T", "H", "M", "S"},
	}
	for range 600 {
		var text strings.Builder
		// ISO 8601, the last, gets as many turns as the others together.
		for _, unit := range styles[min(random.IntN(2*len(styles)-2), len(styles)-1)] {
			if unit == "P" || unit == "T" {
				text.WriteString(unit)
			} else if random.IntN(3) == 0 {
				text.WriteString(amounts[random.IntN(len(amounts))] + unit)
			}
		}
		all = append(all, text.String())
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// It runs the module's tables alone, which need no provider and no server.
func TestTerraformSendsAPeriodAsTheEngineReadsItOrRefusesItInThePlan(t *testing.T) {
	inBothTerraforms(t, func(t *testing.T, program string) {
		all, roles := spellings(), map[string]any{}
		for i, text := range all {
			roles[fmt.Sprint("r", i)] = map[string]string{"ttl": text, "lifetime": text}
		}
		variables, err := json.Marshal(map[string]any{"host": "", "username": "", "password": "", "roles": roles})
		require.NoError(t, err)
		dir, files := t.TempDir(), map[string]string{"terraform.tfvars.json": string(variables), "empty.rc": ""}
		for _, name := range []string{"fields.tf", "periods.tf", "variables.tf"} {
			files[name] = textOf(t, inProject(t, "examples/terraform/keepit/"+name))
		}
		for name, content := range files {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		}
		command := exec.Command(program, "console")
		command.Dir, command.Env = dir, terraformEnvironment(append(os.Environ(), "HOME="+dir), filepath.Join(dir, "empty.rc"))
		command.Stdin = strings.NewReader("base64encode(jsonencode({ roles = local.fields.roles, refused = local.unknown_periods }))")
		output, err := outputOf(command)
		require.NoError(t, err)
		module := decoded[struct {
			Roles   map[string]struct{ TTL, Lifetime any }
			Refused []string
		}](t, string(decoded[[]byte](t, output)))

		var converted int
		for i, text := range all {
			name := fmt.Sprint("r", i)
			if slices.ContainsFunc(module.Refused, func(refusal string) bool { return strings.HasSuffix(refusal, " in "+name) }) {
				assert.NotContains(t, plainPeriods, text)
				continue
			}
			p, err := period.Parse(text)
			sent := module.Roles[name]
			if err != nil {
				_, err = period.Parse(fmt.Sprint(sent.Lifetime))
				assert.Error(t, err, "the engine refuses %q, and would take the module's %v", text, sent.Lifetime)
				continue
			}
			var ttl any = p.String()
			if seconds, whole := p.Seconds(); whole {
				ttl = float64(seconds)
			}
			assert.Equal(t, []any{ttl, p.String()}, []any{sent.TTL, sent.Lifetime}, "%q", text)
			converted++
		}
		t.Logf("of %d spellings, the module converts %d", len(all), converted)
	})
}
