package acceptance

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	pipelinesPage = "docs/users/pipelines.md"
	jobScript     = "examples/ci/keepit-job.sh"
)

// pipeline is a stage whose server trusts a CI system, as the page sets it up.
type pipeline struct {
	*stage
	key *rsa.PrivateKey
}

func newPipeline(s *stage) *pipeline {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(s.t, err)
	der, err := x509.MarshalPKIXPublicKey(&private.PublicKey)
	require.NoError(s.t, err)
	s.file("ci.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})))
	require.NoError(s.t, os.Symlink(inProject(s.t, "examples"), filepath.Join(s.dir, "examples")))
	s.bash(s.dir, commandsUnder(s.t, inProject(s.t, pipelinesPage), "Let Vault trust the CI system"))
	return &pipeline{stage: s, key: private}
}

func withPipeline(t *testing.T, test func(*pipeline)) {
	t.Helper()
	needs(t, "jq", "curl")
	withMount(t, func(s *stage) { test(newPipeline(s)) })
}

// jwt returns what the CI system gives a job of a project.
func (p *pipeline) jwt(project string) string {
	encode := base64.RawURLEncoding.EncodeToString
	claims, err := json.Marshal(map[string]any{
		"iss": "https://ci.example.com", "aud": "https://vault.example.com", "sub": "job",
		"iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
		"project_path": project, "ref_protected": "true",
	})
	require.NoError(p.t, err)
	signed := encode([]byte(`{"alg":"RS256","typ":"JWT"}`)) + "." + encode(claims)
	digest := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, p.key, crypto.SHA256, digest[:])
	require.NoError(p.t, err)
	return signed + "." + encode(signature)
}

// job prepares a script to run with a job's JWT, and with no Vault token.
func (p *pipeline) job(script string) *exec.Cmd {
	command := p.command(p.dir, "bash", "-euo", "pipefail", "-c", script)
	command.Env = append(command.Env, "VAULT_TOKEN=", "VAULT_JWT="+p.jwt("backup/reports"))
	return command
}

// running returns a job's script that gives a token to a command.
func running(command string) string {
	return "VAULT_JWT_ROLE=backup-report KEEPIT_ROLE=backup-reader exec " + jobScript + " " + command
}

func (p *pipeline) requireNothingLeft() {
	p.t.Helper()
	require.Empty(p.t, p.madeByVault())
	require.Len(p.t, decoded[[]string](p.t, p.vault("list", "-format=json", "auth/token/accessors")), 1, "only the test's own token")
}

func requireExitStatus(t *testing.T, status int, err error) {
	t.Helper()
	var exit *exec.ExitError
	require.ErrorAs(t, err, &exit)
	require.Equal(t, status, exit.ExitCode(), err)
}

func TestAJobSignsInByJWTUsesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	withPipeline(t, func(p *pipeline) {
		p.assignAwkwardNames()
		page := inProject(p.t, pipelinesPage)
		p.file("report.sh", blocksUnder(p.t, page, "Run a job with a token", "sh")[1])
		recipe := commandsUnder(p.t, page, "Run a job with a token")
		output := p.must(outputOf(p.job("export SHELLOPTS; set -x; exec 2>&1\n" + recipe)))
		require.Contains(p.t, output, p.sim.AccountID())
		require.Equal(p.t, 1, p.sim.Calls(keepitsim.OpCreate))
		p.requireNoPasswordIn(p.file("output", output))
		p.requireNothingLeft()

		for command, status := range map[string]int{"bash -c 'exit 7'": 7, "no-such-program": 127} {
			_, err := outputOf(p.job(running(command)))
			requireExitStatus(p.t, status, err)
			p.requireNothingLeft()
		}
		require.Equal(p.t, 3, p.sim.Calls(keepitsim.OpCreate))
	})
}

func TestAJobThatGetsNoTokenRunsNothingAndSaysWhy(t *testing.T) {
	withPipeline(t, func(p *pipeline) {
		for setting, cause := range map[string]string{
			"VAULT_JWT=":                          "VAULT_JWT is empty",
			"VAULT_JWT=" + p.jwt("other/project"): "project_path",
			"VAULT_JWT_ROLE=":                     "VAULT_JWT_ROLE is empty",
			"KEEPIT_ROLE=":                        "ROLE or ROLE/ACCOUNT",
			"KEEPIT_ROLE=backup-reader/":          "ROLE or ROLE/ACCOUNT",
			"KEEPIT_ROLE=admin":                   "permission denied",
		} {
			_, err := outputOf(p.job(strings.Replace(running("touch ran"), " exec ", " "+setting+" exec ", 1)))
			require.ErrorContains(p.t, err, cause)
			require.NoFileExists(p.t, filepath.Join(p.dir, "ran"))
			p.requireNothingLeft()
		}
	})
}

func TestACancelledJobRevokesItsToken(t *testing.T) {
	withPipeline(t, func(p *pipeline) {
		// A runner may signal the script alone, or all that it started.
		for _, target := range []string{"", "-"} {
			job, err := vaultserver.StartProcess(p.job(running("sh -c 'touch started; exec sleep 300'")), filepath.Join(p.dir, "job.log"))
			require.NoError(p.t, err)
			p.t.Cleanup(job.Crash)
			p.eventually(patience, "the command runs", func() bool { return os.Remove(filepath.Join(p.dir, "started")) == nil })
			require.Len(p.t, p.madeByVault(), 1)
			p.bash(p.dir, "kill -TERM -- "+target+strconv.Itoa(job.PID()))
			p.eventually(patience, "the job exits", func() bool { return hasExited(job) })
			p.requireNothingLeft()
		}
	})
}

func TestAKilledJobsTokenEndsWithItsVaultToken(t *testing.T) {
	slow(t)
	withPipeline(t, func(p *pipeline) {
		p.vault("write", "auth/jwt/role/backup-report", "role_type=jwt", "token_ttl=15s", "token_max_ttl=15s")
		_, err := outputOf(p.job(running(`sh -c 'kill -KILL $PPID'`)))
		require.ErrorContains(p.t, err, "killed")
		require.Len(p.t, p.madeByVault(), 1)
		p.eventually(patience, "the token is deleted", func() bool { return len(p.madeByVault()) == 0 })
	})
}

func TestAJobFailsIfItsTokenCouldNotBeDeleted(t *testing.T) {
	slow(t)
	withPipeline(t, func(p *pipeline) {
		p.sim.Inject(func(call keepitsim.Call) (fault keepitsim.Fault) {
			if call.Op == keepitsim.OpDelete {
				fault = keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden}
			}
			return fault
		})
		_, err := outputOf(p.job(running("true")))
		requireExitStatus(p.t, 1, err)
		require.ErrorContains(p.t, err, "could not be deleted yet")
		p.sim.Inject(nil)
		p.eventually(3*patience, "the token is deleted", func() bool { return len(p.madeByVault()) == 0 })
	})
}

func TestTerraformUsesAnEphemeralTokenAndLeavesNone(t *testing.T) {
	inBothTerraforms(t, func(t *testing.T, program string) {
		needs(t, "jq", "curl")
		withWorkspaceOf(t, program, (*workspace).requireEphemeralRunLeavesNothing)
	})
}

func (w *workspace) requireEphemeralRunLeavesNothing() {
	w.vault("secrets", "enable", "-path=keepit", "vault-plugin-secrets-keepit")
	w.configure("keepit")
	p, run := newPipeline(w.stage), w.in("ephemeral")
	require.NoError(w.t, os.Symlink(inProject(w.t, "examples/ci"), filepath.Join(w.dir, "ci")))
	recipe := commandsUnder(w.t, inProject(w.t, pipelinesPage), "Terraform and OpenTofu")
	output := w.must(run.run("export VAULT_TOKEN= VAULT_JWT=" + p.jwt("backup/reports") + "\n" + recipe))
	require.Contains(w.t, textOf(w.t, filepath.Join(run.folder, "account.xml")), w.sim.AccountID())
	w.requireNoPasswordIn(filepath.Join(run.folder, "terraform.tfstate"))
	w.requireNoPasswordIn(w.file("output", output))
	require.Equal(w.t, 2, w.sim.Calls(keepitsim.OpCreate), "the page gives this count for an apply")
	w.eventually(patience, "the run's tokens are deleted", func() bool { return len(w.madeByVault()) == 0 })

	// Without the script, the provider leaves its token for as long as its own Vault token lasts.
	run.stage = w.as("consumer")
	w.must(run.tofu("plan"))
	require.Len(w.t, w.madeByVault(), 1)
}
