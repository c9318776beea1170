package acceptance

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// checkRun is the check command of an unpacked release, with a simulator and no server.
type checkRun struct {
	*exec.Cmd
	sim            *keepitsim.Simulator
	stdout, stderr strings.Builder
}

func prepareCheck(t *testing.T, switches keepitsim.Switches) *checkRun {
	t.Helper()
	_, folder := unpackedRelease(t)
	run := &checkRun{sim: keepitsim.New(keepitsim.Options{Seed: 1, Switches: switches})}
	run.sim.AddSamples()
	keepit, err := run.sim.Serve(keepitsim.AnyPort)
	require.NoError(t, err)
	t.Cleanup(keepit.Close)
	config, err := json.Marshal(keepit.EngineConfig(run.sim.Root()))
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "config.json")
	require.NoError(t, os.WriteFile(file, config, 0o600))

	run.Cmd = exec.CommandContext(t.Context(), filepath.Join(folder, "bin", gobuild.Plugin), "check", file)
	run.Env = []string{}
	run.Stdout = &run.stdout
	run.Stderr = &run.stderr
	return run
}

// requireEnd waits for the command, and requires it to have left Keepit as it found it.
func (r *checkRun) requireEnd(t *testing.T, status int) {
	t.Helper()
	_ = r.Wait() // Its error is the exit status.
	require.Equal(t, status, r.ProcessState.ExitCode(), r.stdout.String()+r.stderr.String())
	for _, token := range r.sim.Tokens() {
		require.NotContains(t, token.Descr, "vault:", "a throwaway token is left")
	}
	require.True(t, r.sim.Accepts(r.sim.Root()))
	require.Empty(t, r.sim.Violations())
}

func TestCheckFromAnArchiveGivesEachOutcome(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	t.Parallel()
	for outcome, c := range map[string]struct {
		switches keepitsim.Switches
		status   int
	}{
		"ready":    {keepitsim.Switches{}, 0},
		"limited":  {keepitsim.Switches{NoAssignedCredentials: true}, 0},
		"unusable": {keepitsim.Switches{OnlyLoginCreates: true}, 1},
	} {
		t.Run(outcome, func(t *testing.T) {
			t.Parallel()
			run := prepareCheck(t, c.switches)
			require.NoError(t, run.Start())
			run.requireEnd(t, c.status)
			require.Regexp(t, `(?ms)^`+outcome+`: .*^Next step: `, run.stdout.String())
		})
	}
}

func TestCheckFromAnArchiveDeletesItsTokensOnCtrlC(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	t.Parallel()
	run := prepareCheck(t, keepitsim.Switches{})
	require.NoError(t, run.Start())
	hasMadeTokens := func() bool { return run.sim.Calls(keepitsim.OpCreate) >= 6 }
	require.Eventually(t, hasMadeTokens, patience, 10*time.Millisecond)
	require.NoError(t, run.Process.Signal(os.Interrupt))
	run.requireEnd(t, 2)
	require.Contains(t, run.stderr.String(), "it was interrupted")
}
