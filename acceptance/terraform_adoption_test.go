package acceptance

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// in returns the workspace of another folder of examples/terraform.
func (w *workspace) in(folder string) *workspace {
	other := *w
	other.folder = filepath.Join(w.folder, folder)
	return &other
}

// answers returns all that these reads return, less the id of each request.
func (w *workspace) answers(paths ...string) map[string]map[string]any {
	all := map[string]map[string]any{}
	for _, path := range paths {
		all[path] = decoded[struct{ Data map[string]any }](w.t, w.vault("read", "-format=json", path)).Data
	}
	return all
}

func (w *workspace) requireFailure(verb, cause string) {
	w.t.Helper()
	_, err := w.tofu(verb)
	require.Error(w.t, err)
	require.Contains(w.t, strings.Join(strings.Fields(err.Error()), " "), cause)
}

func TestTerraformAdoptsAMountAndChangesNothing(t *testing.T) {
	inBothTerraforms(t, func(t *testing.T, program string) {
		needs(t, "jq", "diff")
		withWorkspaceOf(t, program, (*workspace).requireAdoptionChangesNothing)
	})
}

func (w *workspace) requireAdoptionChangesNothing() {
	// The page's commands go from examples/terraform/adopt to scripts.
	require.NoError(w.t, os.Mkdir(filepath.Join(w.dir, "examples"), 0o700))
	require.NoError(w.t, os.Rename(w.folder, filepath.Join(w.dir, "examples/terraform")))
	require.NoError(w.t, os.Symlink(inProject(w.t, "scripts"), filepath.Join(w.dir, "scripts")))
	w.folder = filepath.Join(w.dir, "examples/terraform/adopt")

	w.vault("secrets", "enable", "-path=keepit", "-seal-wrap", "-local", "-description=Backups", "-max-lease-ttl=48h",
		"-listing-visibility=unauth", "-audit-non-hmac-response-keys=token_id", "vault-plugin-secrets-keepit")
	w.configure("keepit")
	customer := w.sim.AddSubaccount()
	inUse := w.sim.AddToken(keepitsim.Token{Name: "in-use", Account: customer})
	w.vault("write", "keepit/config", "allowed_acls=Audit,LimitedSupport", "rotation_period=1mo", "rate_limit=50.5", "site="+terraformSite)
	w.vault("write", readerRole, "allowed_acls=LimitedSupport", "max_tokens=5", "descr=${for} %{it} {{.RoleName}}")
	w.vault("write", "keepit/roles/Tenants", "acl=Audit", "allowed_account_ids=*", "account_required=true", "max_ttl=90m")
	w.vault("write", "keepit/static-roles/siem", "username="+siemName, "rotation_schedule=0 3 1 1 *", "rotation_window=2h")
	w.vault("write", "keepit/static-roles/in-use", "username=in-use", "account_id="+customer,
		"skip_import_rotation=true", "password=@"+w.file("password", inUse.Password))
	w.vault("write", "-f", "keepit/config/rotate-root")
	leases := []lease{w.read(readerCreds), w.read("keepit/creds/Tenants/" + customer)}
	watched := []string{
		"sys/mounts/keepit", "keepit/config", readerRole, "keepit/roles/Tenants",
		"keepit/static-roles/siem", "keepit/static-roles/in-use",
	}
	before, tokens := w.answers(watched...), w.sim.Tokens()

	steps := blocksUnder(w.t, inProject(w.t, terraformPage), "Adopt a mount", "sh")
	require.Contains(w.t, w.must(w.run(steps[0])), "0 to change, 0 to destroy")
	w.must(w.run(steps[1]))
	require.Empty(w.t, w.planned())
	require.Equal(w.t, before, w.answers(watched...))
	require.ElementsMatch(w.t, tokens, w.sim.Tokens())
	for _, l := range leases {
		w.vault("lease", "renew", l.ID)
	}
	w.requireNoPasswordIn(filepath.Join(w.folder, "terraform.tfstate"))

	// The page's check stops an apply that would undo a change made since the input was printed.
	w.vault("write", readerRole, "max_tokens=6")
	_, err := w.run(steps[1])
	require.ErrorContains(w.t, err, `"max_tokens": 6`)
	require.Equal(w.t, "6", w.field(readerRole, "max_tokens"))

	w.edit("settings     = var.settings", "")
	w.requireFailure("plan", "would reset all of its settings")
}

func TestTerraformNeverReplacesAMountForSealWrapping(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		w.edit("seal_wrap      = true", "seal_wrap = null")
		w.converge()
		l := w.read(readerCreds)
		w.edit("seal_wrap = null", "seal_wrap = true")
		w.requireFailure("apply", "Leave seal_wrap out to keep the mount")
		w.edit("seal_wrap = true", "")
		require.Empty(w.t, w.planned())
		w.vault("lease", "renew", l.ID)
	})
}

func TestTerraformKeepsPasswordsOutOfTheStateWhenTheyAreLeftOut(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		state := filepath.Join(w.folder, "terraform.tfstate")
		w.must(w.run(w.documented("Keep the root credential out of the state")))
		w.requireSignIn(w.read(readerCreds).credentials(), readerACL)
		require.NoFileExists(w.t, filepath.Join(w.folder, "config.json"))
		require.Empty(w.t, w.planned())
		w.requireNoPasswordIn(state)

		kept := w.sim.AddToken(keepitsim.Token{Name: "kept", Password: "the-password-in-use"})
		passwords := `static_role_passwords = { kept = "` + kept.Password + `" }`
		w.edit("static_roles = {", passwords+"\nstatic_roles = {\n"+`kept = { username = "kept" }`)
		w.converge()
		require.Contains(w.t, textOf(w.t, state), kept.Password, "the page warns of this")
		w.edit(passwords, "")
		w.edit(`"kept" }`, `"kept", skip_import_rotation = true }`)
		w.converge()
		w.requireNoPasswordIn(state)
		w.requireSignIn(kept.Credentials(), readerACL)
	})
}

func TestTheModulesInputIsWholeOrNotPrinted(t *testing.T) {
	needs(t, "jq")
	withMount(t, func(s *stage) {
		for cause, c := range map[string]struct {
			who   *stage
			mount string
		}{
			"sys/mounts/none cannot be read": {s, "none"},
			"secret/ has the type kv":        {s, "secret/"},
			"the mount's path is empty":      {s, ""},
			"keepit/roles cannot be read": {s.under("partial", s.file("partial.hcl", `
				path "sys/mounts/keepit" { capabilities = ["read"] }
				path "keepit/config" { capabilities = ["read"] }`)), "keepit"},
		} {
			output, err := outputOf(c.who.command(s.dir, inProject(s.t, "scripts/terraform-input.sh"), c.mount))
			require.ErrorContains(s.t, err, cause)
			require.Empty(s.t, output)
		}
	})
}
