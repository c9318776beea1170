package acceptance

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/api"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	readerACL   = "Audit"
	readerRole  = "keepit/roles/backup-reader"
	readerCreds = "keepit/creds/backup-reader"

	// patience bounds a wait for something that should take seconds.
	patience = time.Minute
)

// stage is a real server and a simulated Keepit, as a person at a shell has them.
type stage struct {
	t      *testing.T
	server *vaultserver.Server
	sim    *keepitsim.Simulator
	keepit *keepitsim.Server
	// dir has ca.pem, config.json, and the server's CLI under the name vault.
	dir string
	// token stands in for the root token.
	token string
}

func newStage(t *testing.T, server *vaultserver.Server, seed uint64) *stage {
	t.Helper()
	s := &stage{t: t, server: server, sim: keepitsim.New(keepitsim.Options{Seed: seed}), dir: t.TempDir()}
	var err error
	s.keepit, err = s.sim.Serve(keepitsim.AnyPort)
	require.NoError(t, err)
	t.Cleanup(func() {
		s.keepit.Close()
		require.Empty(t, s.sim.Violations())
		s.requireNoPasswordIn(server.LogPath())
		if t.Failed() {
			t.Log(s.server.LogTail())
		}
	})
	s.configFor(s.sim.Root())
	s.file("ca.pem", s.keepit.CACert)
	require.NoError(t, os.Symlink(server.Program.Path, filepath.Join(s.dir, "vault")))
	return s
}

// configFor writes config.json.
func (s *stage) configFor(root keepitsim.Credentials) {
	config, err := json.Marshal(s.keepit.EngineConfig(root))
	require.NoError(s.t, err)
	s.file("config.json", string(config))
}

// withServer runs a test on a dev server without the plugin.
func withServer(t *testing.T, test func(*stage)) {
	t.Helper()
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		server, err := vaultserver.StartDev(t.Context(), program, t.TempDir())
		require.NoError(t, err)
		t.Cleanup(server.Stop)
		test(newStage(t, server, 1))
	})
}

// newRaftStage returns a stage on a single Raft node without the plugin, whose environment also has env.
func newRaftStage(t *testing.T, program vaultserver.Program, env ...string) (*stage, *vaultserver.Cluster) {
	t.Helper()
	program.Env = env
	raft, err := vaultserver.StartCluster(t.Context(), program, t.TempDir(), 1)
	require.NoError(t, err)
	t.Cleanup(raft.Stop)
	return newStage(t, raft.Nodes[0], 1), raft
}

// withMount runs a test on a configured mount that has the role backup-reader.
func withMount(t *testing.T, test func(*stage)) {
	t.Helper()
	withServer(t, func(s *stage) {
		s.mount("keepit")
		test(s)
	})
}

func (s *stage) mount(path string) {
	s.t.Helper()
	require.NoError(s.t, s.server.Mount(s.t.Context(), plugin, path))
	s.configure(path)
}

func (s *stage) configure(path string) {
	s.t.Helper()
	s.vault("write", path+"/config", "@config.json")
	s.vault("write", path+"/roles/backup-reader", "acl="+readerACL, "ttl=15m", "lifetime=8h")
}

func (s *stage) file(name, content string) string {
	path := filepath.Join(s.dir, name)
	require.NoError(s.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// command prepares a program to run in dir, with what the docs assume to be set.
func (s *stage) command(dir, program string, args ...string) *exec.Cmd {
	command := exec.Command(program, args...)
	command.Dir = dir
	command.Env = append(s.server.Environment(),
		"PATH="+s.dir+string(os.PathListSeparator)+os.Getenv("PATH"), "CURL_CA_BUNDLE="+filepath.Join(s.dir, "ca.pem"), "PLUGIN_DIR="+s.server.PluginDir)
	if s.token != "" {
		command.Env = append(command.Env, "VAULT_TOKEN="+s.token)
	}
	return command
}

// outputOf returns a command's standard output. An error has its standard error.
func outputOf(command *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", command, err, output, &stderr)
	}
	return string(output), err
}

func (s *stage) must(output string, err error) string {
	s.t.Helper()
	require.NoError(s.t, err)
	return output
}

func (s *stage) try(args ...string) (string, error) {
	return outputOf(s.command(s.dir, s.server.Program.Path, args...))
}

func (s *stage) vault(args ...string) string {
	s.t.Helper()
	return s.must(s.try(args...))
}

// refused requires a command to fail with this HTTP status and cause.
func (s *stage) refused(status int, cause string, args ...string) {
	s.t.Helper()
	_, err := s.try(args...)
	require.ErrorContains(s.t, err, fmt.Sprintf("Code: %d", status), "%s", args)
	require.ErrorContains(s.t, err, cause)
}

func (s *stage) bash(dir, script string) string {
	s.t.Helper()
	return s.must(outputOf(s.command(dir, "bash", "-euo", "pipefail", "-c", script)))
}

// lease is what a read of creds/ or static-creds/ returns.
type lease struct {
	ID       string `json:"lease_id"`
	Duration int    `json:"lease_duration"`
	Data     struct {
		Username, Password string
		TokenID            string `json:"token_id"`
	}
}

func (l lease) credentials() keepitsim.Credentials {
	return keepitsim.Credentials{Name: l.Data.Username, Password: l.Data.Password}
}

func leaseOf(secret *api.Secret) (l lease) {
	l.ID, l.Data.Username, l.Data.Password = secret.LeaseID, fmt.Sprint(secret.Data["username"]), fmt.Sprint(secret.Data["password"])
	return l
}

func decoded[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value), text)
	return value
}

func (s *stage) read(path string, fields ...string) lease {
	s.t.Helper()
	return decoded[lease](s.t, s.vault(append([]string{"read", "-format=json", path}, fields...)...))
}

func (s *stage) field(path, name string) string {
	s.t.Helper()
	return s.vault("read", "-field="+name, path)
}

// requireSignIn tries credentials over the network. An empty acl requires a rejection.
func (s *stage) requireSignIn(who keepitsim.Credentials, acl string) {
	s.t.Helper()
	status, got, err := s.keepit.SignIn(who)
	require.NoError(s.t, err)
	require.Equal(s.t, map[bool]int{true: http.StatusOK, false: http.StatusUnauthorized}[acl != ""], status)
	require.Equal(s.t, acl, got)
}

// madeByVault returns the names of the working tokens that have a marker, less any given.
func (s *stage) madeByVault(less ...string) (names []string) {
	for _, token := range s.sim.Tokens() {
		if strings.HasPrefix(token.Descr, "vault:") && !slices.Contains(less, token.Name) {
			names = append(names, token.Name)
		}
	}
	return names
}

func (s *stage) eventually(within time.Duration, what string, holds func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(within); !holds(); time.Sleep(100 * time.Millisecond) {
		require.True(s.t, time.Now().Before(deadline), "still waiting until %s", what)
	}
}

func (s *stage) requireNoPasswordIn(path string) {
	s.t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(s.t, err)
	for _, password := range s.sim.Passwords() {
		require.False(s.t, len(password) > 8 && bytes.Contains(content, []byte(password)), "%s has the password %q", path, password)
	}
}

// answersWith requires a request over HTTP to get this status and text.
func (s *stage) answersWith(status int, cause, method, path string, body map[string]any) {
	s.t.Helper()
	var encoded []byte
	if body != nil {
		var err error
		encoded, err = json.Marshal(body)
		require.NoError(s.t, err)
	}
	got, answer := s.overHTTP(method, path, string(encoded))
	require.Equal(s.t, status, got, "%s %s: %s", method, path, answer)
	require.Contains(s.t, answer, cause, "%s %s", method, path)
}

// overHTTP sends a path and a query as they are written, which the CLI would tidy first.
func (s *stage) overHTTP(method, path, body string) (status int, answer string) {
	s.t.Helper()
	status, answer, err := s.tryHTTP(method, path, body)
	require.NoError(s.t, err)
	return status, answer
}

func (s *stage) tryHTTP(method, path, body string) (status int, answer string, err error) {
	req, err := http.NewRequestWithContext(s.t.Context(), method, s.server.Address+"/v1/"+path, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	req.Header.Set("X-Vault-Token", cmp.Or(s.token, s.server.Token))
	client := http.Client{Timeout: 2 * patience, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	content, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(content), err
}

// logLines returns the lines of the server's log that have this text.
func (s *stage) logLines(text string) []string {
	s.t.Helper()
	log, err := os.ReadFile(s.server.LogPath())
	require.NoError(s.t, err)
	return slices.DeleteFunc(strings.Split(string(log), "\n"), func(line string) bool { return !strings.Contains(line, text) })
}
