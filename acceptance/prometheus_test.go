package acceptance

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const operationsPage = "docs/operators/monitoring.md"

// prometheus runs with examples/prometheus, pointed at the stage's server.
type prometheus struct {
	*stage
	folder, address string
}

func (s *stage) startPrometheus() *prometheus {
	examples := filepath.Join(s.t.TempDir(), "examples")
	require.NoError(s.t, os.CopyFS(examples, os.DirFS(inProject(s.t, "examples"))))
	p := &prometheus{stage: s, folder: filepath.Join(examples, "prometheus")}
	s.bash(p.folder, commandsUnder(s.t, inProject(s.t, operationsPage), "Scrape it"))

	config := textOf(s.t, filepath.Join(p.folder, "prometheus.yml"))
	for from, to := range map[string]string{"vault.example.com:8200": strings.TrimPrefix(s.server.Address, "http://"), "scheme: https": "scheme: http", "30s": "2s"} {
		require.Contains(s.t, config, from)
		config = strings.ReplaceAll(config, from, to)
	}
	require.NoError(s.t, os.WriteFile(filepath.Join(p.folder, "prometheus.yml"), []byte(config), 0o600))

	free, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(s.t, err)
	p.address = free.Addr().String()
	require.NoError(s.t, free.Close())
	log := filepath.Join(p.folder, "log")
	process, err := vaultserver.StartProcess(s.command(p.folder, "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+p.address), log)
	require.NoError(s.t, err)
	s.t.Cleanup(func() {
		if process.Stop(); s.t.Failed() {
			s.t.Log(textOf(s.t, log))
		}
	})
	return p
}

func textOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(content)
}

// query returns the labels of each series that matches, and none while Prometheus is starting.
func (p *prometheus) query(expression string) (series []map[string]string) {
	reply, err := (&http.Client{Timeout: patience}).Get("http://" + p.address + "/api/v1/query?query=" + url.QueryEscape(expression))
	if err != nil {
		return nil
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode == http.StatusServiceUnavailable {
		return nil
	}
	body, err := io.ReadAll(reply.Body)
	require.NoError(p.t, err)
	require.Equal(p.t, http.StatusOK, reply.StatusCode, "%s", body)
	type answer struct {
		Result []struct{ Metric map[string]string }
	}
	for _, one := range decoded[struct{ Data answer }](p.t, string(body)).Data.Result {
		series = append(series, one.Metric)
	}
	return series
}

func (p *prometheus) sees(expressions ...string) {
	p.t.Helper()
	for _, expression := range expressions {
		p.eventually(patience, "Prometheus has "+expression, func() bool { return len(p.query(expression)) > 0 })
	}
}

// metricsIn leaves out the fields of status whose names start as those of metrics do.
func metricsIn(text string) []string {
	text = regexp.MustCompile(`keepit_(checked|reachable|error)\b`).ReplaceAllString(text, "")
	return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`keepit_[a-z_]+`).FindAllString(text, -1))))
}

func TestPrometheusScrapesTheDocumentedMetricsAndAlerts(t *testing.T) {
	slow(t)
	needs(t, "prometheus")
	withMount(t, func(s *stage) {
		// With an end and a rotation for both, every metric is there.
		s.sim.EditToken(s.sim.Root().Name, func(root *keepitsim.Token) { root.Expires = time.Now().AddDate(1, 0, 0) })
		siem := s.sim.AddToken(keepitsim.Token{Name: siemName, ACL: readerACL, Expires: time.Now().AddDate(0, 0, 3)})
		s.vault("write", "keepit/static-roles/siem", "username="+siem.Name, "rotation_period=1d")
		s.vault("write", "-f", "keepit/config/rotate-root")
		s.vault("write", readerRole, "max_tokens=2")
		p := s.startPrometheus()
		p.sees(`up{mount="keepit"} == 1`, `keepit_tokens_issued_total{role="backup-reader"} == 0`)

		first, second := s.read(readerCreds), s.read(readerCreds)
		s.refused(http.StatusTooManyRequests, "max_tokens", "read", readerCreds)
		s.vault("lease", "revoke", "-sync", first.ID)
		p.sees(`keepit_tokens_refused_total{role="backup-reader", reason="max_tokens"} > 0`, `keepit_tokens_issued_total == 2`, `keepit_tokens_live == 1`,
			fmt.Sprintf(`keepit_calls_total{operation="create"} == %d`, s.sim.Calls(keepitsim.OpCreate)),
			`ALERTS{alertname="KeepitStaticTokenExpiring", alertstate="firing", static_role="siem", mount="keepit"}`)
		require.Len(s.t, p.query(`ALERTS{alertstate="firing"}`), 1)

		scraped := fmt.Sprint(p.query(`{__name__=~"keepit_.+"}`))
		for _, private := range []string{s.sim.AccountID(), second.Data.Username, second.Data.TokenID, siem.Name} {
			require.NotContains(s.t, scraped, private)
		}
		exposed := metricsIn(regexp.MustCompile(`_seconds_(bucket|count|sum)`).ReplaceAllString(scraped, "_seconds"))
		require.Equal(s.t, exposed, metricsIn(textOf(s.t, inProject(s.t, operationsPage))))
		require.Subset(s.t, exposed, metricsIn(textOf(s.t, filepath.Join(p.folder, "alerts.yml"))))

		calls := s.sim.TotalCalls()
		p.sees(fmt.Sprintf(`timestamp(keepit_configured) > %d`, time.Now().Unix()+3))
		require.Equal(s.t, calls, s.sim.TotalCalls(), "a scrape called Keepit")

		scraper := *s
		scraper.token = textOf(s.t, filepath.Join(p.folder, "vault-token"))
		for _, path := range []string{readerCreds, "keepit/static-creds/siem", "keepit/config", "keepit/status"} {
			scraper.refused(http.StatusForbidden, "permission denied", "read", path)
		}
		scraper.vault("token", "renew")
	})
}

func TestPromtoolPassesTheTestsOfEveryAlert(t *testing.T) {
	needs(t, "promtool")
	folder := inProject(t, "examples/prometheus")
	command := exec.Command("sh", "-c", commandsUnder(t, inProject(t, operationsPage), "Alerts"))
	command.Dir = folder
	output, err := outputOf(command)
	require.NoError(t, err)
	require.Contains(t, output, "SUCCESS")

	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(textOf(t, filepath.Join(folder, "alerts.yml")), -1)
	require.NotEmpty(t, alerts)
	for _, alert := range alerts {
		require.Contains(t, textOf(t, filepath.Join(folder, "alerts_test.yml")), `alertname="`+alert[1]+`"`)
	}
}
