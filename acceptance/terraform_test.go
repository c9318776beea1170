package acceptance

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	terraformPage = "docs/operators/terraform.md"
	terraformSite = "production"
	siemName      = "siem@example.com"
)

// workspace is a copy of examples/terraform, with a server that has the plugin in its catalog.
type workspace struct {
	*stage
	folder string
	siem   keepitsim.Credentials
}

// toolFrom returns the program in a setting, or else the one on PATH.
func toolFrom(t *testing.T, setting, name string) string {
	t.Helper()
	path, err := exec.LookPath(cmp.Or(os.Getenv(setting), name))
	if err != nil && os.Getenv(setting) == "" {
		t.Skipf("SKIPPED: it needs %s on PATH, or its path in %s", name, setting)
	}
	require.NoError(t, err, setting)
	path, err = filepath.Abs(path)
	require.NoError(t, err)
	return path
}

// terraforms has the setting for each program that runs the module.
var terraforms = map[string]string{"terraform": "TERRAFORM_BIN", "tofu": "TOFU_BIN"}

// eitherTerraform prefers one that a setting names, and then Terraform.
func eitherTerraform(t *testing.T) string {
	t.Helper()
	if _, err := exec.LookPath("terraform"); os.Getenv("TERRAFORM_BIN") != "" || (err == nil && os.Getenv("TOFU_BIN") == "") {
		return toolFrom(t, "TERRAFORM_BIN", "terraform")
	}
	return toolFrom(t, "TOFU_BIN", "tofu")
}

func inBothTerraforms(t *testing.T, test func(t *testing.T, program string)) {
	t.Helper()
	slow(t)
	t.Parallel()
	for name, setting := range terraforms {
		t.Run(name, func(t *testing.T) { test(t, toolFrom(t, setting, name)) })
	}
}

// providerMirror returns a folder from which init can install the Vault provider, for either program.
func providerMirror(t *testing.T) string {
	t.Helper()
	installed, err := filepath.Glob(inProject(t, ".tools/terraform-provider-vault/plugins/*/hashicorp/vault/*/*/terraform-provider-vault_v*"))
	require.NoError(t, err)
	provider := cmp.Or(append([]string{os.Getenv("VAULT_PROVIDER_BIN")}, installed...)...)
	if provider == "" {
		t.Skip("SKIPPED: it needs the Vault provider; run `make tools`, or put its path in VAULT_PROVIDER_BIN")
	}
	provider, err = filepath.Abs(provider)
	require.NoError(t, err)
	version := regexp.MustCompile(`_v(\d+\.\d+\.\d+)`).FindStringSubmatch(filepath.Base(provider))
	require.NotNil(t, version, "the provider's name must have its version, as terraform-provider-vault_v5.9.0 does")

	mirror := t.TempDir()
	for _, registry := range []string{"registry.terraform.io", "registry.opentofu.org"} {
		dir := filepath.Join(mirror, registry, "hashicorp/vault", version[1], runtime.GOOS+"_"+runtime.GOARCH)
		require.NoError(t, os.MkdirAll(dir, 0o700))
		require.NoError(t, os.Symlink(provider, filepath.Join(dir, filepath.Base(provider))))
	}
	return mirror
}

// terraformEnvironment keeps a program from its user's settings, from asking and from looking for updates.
func terraformEnvironment(env []string, cliConfig string) []string {
	env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, "TF_") })
	return append(env, "TF_CLI_CONFIG_FILE="+cliConfig, "CHECKPOINT_DISABLE=1", "TF_INPUT=0",
		"TF_CLI_ARGS=-no-color", "TF_CLI_ARGS_apply=-auto-approve", "TF_CLI_ARGS_destroy=-auto-approve")
}

func withWorkspace(t *testing.T, test func(*workspace)) {
	t.Helper()
	slow(t)
	withWorkspaceOf(t, eitherTerraform(t), test)
}

// stageAtSite starts a server that has terraformSite in its environment.
func stageAtSite(t *testing.T, program vaultserver.Program) *stage {
	t.Helper()
	dir := t.TempDir()
	atSite := program
	atSite.Path = filepath.Join(dir, "server")
	require.NoError(t, os.WriteFile(atSite.Path, fmt.Appendf(nil, "#!/bin/sh\nKEEPIT_VAULT_SITE=%s exec '%s' \"$@\"\n", terraformSite, program.Path), 0o700))
	server, err := vaultserver.StartDev(t.Context(), atSite, dir)
	require.NoError(t, err)
	t.Cleanup(server.Stop)
	return newStage(t, server, 1)
}

// withWorkspaceOf gives either program the name tofu, as the page's commands have it.
func withWorkspaceOf(t *testing.T, tofu string, test func(*workspace)) {
	t.Helper()
	needs(t, "sha256sum")
	mirror := providerMirror(t)
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		s := stageAtSite(t, program)
		siem := s.sim.AddToken(keepitsim.Token{Name: siemName, ACL: readerACL})
		w := &workspace{s, filepath.Join(s.dir, "terraform"), siem.Credentials()}
		require.NoError(s.t, os.CopyFS(w.folder, os.DirFS(inProject(s.t, "examples/terraform"))))
		w.setCredentials(s.sim.Root())
		s.link(s.dir, "tofu", tofu)
		// With no other way of installation named, nothing is downloaded.
		s.file("tofurc", fmt.Sprintf("provider_installation {\n filesystem_mirror {\n path = %q\n }\n}\n", mirror))
		s.must(outputOf(s.command(s.dir, "cp", plugin, s.server.PluginDir)))
		s.must(w.run(w.documented("Register the plugin")))
		s.must(w.run("tofu init"))
		test(w)
	})
}

func (w *workspace) documented(heading string) string {
	return commandsUnder(w.t, inProject(w.t, terraformPage), heading)
}

func (w *workspace) setCredentials(root keepitsim.Credentials) {
	w.file("terraform/config.json", fmt.Sprintf(`{"host": %q, "username": %q, "password": %q, "ca_cert": %q}`, w.keepit.URL, root.Name, root.Password, w.keepit.CACert))
}

func (w *workspace) run(script string) (string, error) {
	command := w.command(w.folder, "bash", "-euo", "pipefail", "-c", script)
	command.Env = terraformEnvironment(command.Env, filepath.Join(w.dir, "tofurc"))
	return outputOf(command)
}

func (w *workspace) tofu(verb string) (string, error) {
	if _, err := os.Stat(filepath.Join(w.folder, "config.json")); err != nil {
		return w.run("tofu " + verb)
	}
	return w.run("tofu " + verb + " -var-file=config.json")
}

// edit replaces a piece of main.tf.
func (w *workspace) edit(from, to string) {
	w.t.Helper()
	text := textOf(w.t, filepath.Join(w.folder, "main.tf"))
	require.Contains(w.t, text, from)
	require.NoError(w.t, os.WriteFile(filepath.Join(w.folder, "main.tf"), []byte(strings.Replace(text, from, to, 1)), 0o600))
}

// planned returns the resources of the module that an apply would change.
func (w *workspace) planned() (resources []string) {
	w.t.Helper()
	type message struct {
		Type   string
		Change struct{ Resource struct{ Resource string } }
	}
	var isComplete bool
	for line := range strings.Lines(w.must(w.tofu("plan -json"))) {
		m := decoded[message](w.t, line)
		if isComplete = isComplete || m.Type == "change_summary"; m.Type == "planned_change" {
			resources = append(resources, strings.TrimPrefix(m.Change.Resource.Resource, "vault_generic_endpoint."))
		}
	}
	require.True(w.t, isComplete, "the plan has no summary")
	return resources
}

// converge applies, and requires the next plan to be empty.
func (w *workspace) converge() {
	w.t.Helper()
	w.must(w.tofu("apply"))
	require.Empty(w.t, w.planned())
}

func (w *workspace) holding(policy string) *stage {
	someone := *w.stage
	someone.token = w.vault("token", "create", "-field=token", "-policy="+policy)
	return &someone
}

func TestTerraformPlansNothingAfterARootRotationAndTearsDown(t *testing.T) {
	inBothTerraforms(t, terraformPlansNothingAfterARootRotationAndTearsDown)
}

func terraformPlansNothingAfterARootRotationAndTearsDown(t *testing.T, program string) {
	withWorkspaceOf(t, program, func(w *workspace) {
		w.t.Log(w.must(w.run("tofu version")))
		w.must(w.run(w.documented("Apply")))
		root := w.field("keepit/config", "username")
		require.NotEqual(w.t, w.sim.Root().Name, root)
		require.Empty(w.t, w.planned())
		require.Equal(w.t, "true", w.field("sys/mounts/keepit", "seal_wrap"))

		// Sent again, the first credentials neither fail nor reach Keepit.
		failures := w.sim.FailedSignIns()
		w.edit(`"30d"`, `"60d"`)
		w.must(w.tofu("apply -replace=module.keepit.vault_generic_endpoint.credentials"))
		require.Empty(w.t, w.planned())
		require.Equal(w.t, failures, w.sim.FailedSignIns())
		require.Equal(w.t, root, w.field("keepit/config", "username"))
		require.Equal(w.t, "5184000", w.field("keepit/config", "rotation_period"))

		w.requireSignIn(w.read(readerCreds).credentials(), readerACL)
		w.must(w.run(w.documented("Destroy")))
		require.Empty(w.t, w.madeByVault())
		require.NotContains(w.t, w.vault("secrets", "list"), "keepit/")
	})
}

func TestTerraformAppliesChangesAndUndoesDrift(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		w.converge()
		w.edit(`ttl = "1h", lifetime = "24h"`, `lifetime = "36h90s", max_tokens = 5`)
		require.Equal(w.t, []string{`role["backup-reader"]`}, w.planned())
		w.converge()
		require.Equal(w.t, "P1DT12H1M30S", w.field(readerRole, "lifetime"))
		require.Equal(w.t, "5", w.field(readerRole, "max_tokens"))
		require.Equal(w.t, "0", w.field(readerRole, "ttl"))

		w.vault("write", readerRole, "allowed_acls=MasterAdmin", "allowed_account_ids=*", "account_required=true")
		w.vault("write", "keepit/config", "read_back=warn", "disable_automated_rotation=true", "allowed_static_acls=Audit", "site="+terraformSite)
		w.vault("write", "keepit/static-roles/siem", "rotation_schedule=0 3 * * *", "disable_automated_rotation=true")
		require.ElementsMatch(w.t, []string{`role["backup-reader"]`, "settings", `static_role["siem"]`}, w.planned())
		w.converge()
		require.Equal(w.t, "[]", w.field(readerRole, "allowed_acls"))
		require.Equal(w.t, "false", w.field(readerRole, "account_required"))
		for field, want := range map[string]string{"read_back": "enforce", "disable_automated_rotation": "false", "allowed_static_acls": "[]", "site": ""} {
			require.Equal(w.t, want, w.field("keepit/config", field), field)
		}
		require.Equal(w.t, "false", w.field("keepit/static-roles/siem", "disable_automated_rotation"))
		require.Equal(w.t, "604800", w.field("keepit/static-roles/siem", "rotation_period"))

		other := w.sim.AddToken(keepitsim.Token{Name: "other@example.com", ACL: readerACL})
		w.edit(siemName, other.Name)
		w.converge()
		require.Equal(w.t, other.Name, w.read("keepit/static-creds/siem").Data.Username)
	})
}

func TestTerraformDestroysUnderLiveLeasesAndLeavesNoLeasedToken(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		w.edit("roles = {", "roles = {\n"+`Tenants = { acl = "Audit", allowed_account_ids = ["*"], account_required = true }`)
		w.converge()
		reader, tenants, siem := w.holding("keepit-creds-backup-reader"), w.holding("keepit-creds-tenants"), w.holding("keepit-static-creds-siem")
		ofTenant, static := tenants.read("keepit/creds/Tenants/"+w.sim.AddSubaccount()), siem.read("keepit/static-creds/siem")
		tenants.refused(http.StatusBadRequest, "account_required", "read", "keepit/creds/Tenants")
		reader.refused(http.StatusForbidden, "permission denied", "read", "keepit/creds/Tenants")
		reader.refused(http.StatusForbidden, "permission denied", "read", "keepit/static-creds/siem")
		reader.refused(http.StatusForbidden, "permission denied", "write", "sys/leases/revoke", "lease_id="+ofTenant.ID)
		reader.vault("write", "sys/leases/revoke", "lease_id="+reader.read(readerCreds).ID)
		reader.vault("lease", "revoke", "-sync", reader.read(readerCreds).ID)
		reader.read(readerCreds)
		require.Len(w.t, w.madeByVault(), 2)

		w.vault("write", readerRole, "ttl=5m")
		w.sim.SetDown(true)
		_, err := w.tofu("destroy")
		require.ErrorContains(w.t, err, "failed to revoke")
		w.sim.SetDown(false)
		w.must(w.tofu("destroy"))
		require.Empty(w.t, w.madeByVault())
		require.NotContains(w.t, w.vault("secrets", "list")+w.vault("policy", "list"), "keepit")
		w.requireSignIn(static.credentials(), readerACL)
		require.True(w.t, w.sim.Accepts(w.sim.Root()))
	})
}

func TestTerraformSendsEveryFieldAsItIsRead(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		lifetimes := map[string]string{`"10s"`: "PT10S", `600`: "PT10M", `"3601"`: "PT1H1S", `"10d"`: "P10D", `"1d20m"`: "P1DT20M", `"PT8H"`: "PT8H", `"P1M"`: "P1M", `"PT48H"`: "P2D", `"10.5"`: "PT10.5S", `0`: "", `null`: ""}
		written := slices.Sorted(maps.Keys(lifetimes))
		for i, lifetime := range written {
			w.edit("roles = {", fmt.Sprintf("roles = {\nr%d = { acl = \"Audit\", lifetime = %s }", i, lifetime))
		}
		w.sim.AddConnector(w.sim.AccountID(), "Mail")
		w.edit(`ttl = "1h"`, `ttl = "PT1H", max_ttl = "1mo", expires = "2099-01-01T00:00:00Z", singleuse = true, descr = "<{{.RoleName}}> & 30d", `+
			`allowed_acls = ["MasterAdmin"], connectors = ["Mail"], credential_mode = "assigned", username_template = "{{.TokenID}}@example.com"`)
		w.edit(`rotation_period = "30d" }`, `rotation_schedule = "0 3 * * SAT", rotation_window = "2h", rate_limit = 50.5, request_timeout = "0s", read_back = "strict", `+
			`disable_automated_rotation = true, allowed_static_acls = ["Audit"], site = "`+terraformSite+`" }`+
			"\npath = \"backup/keepit\"\nstatic_role_passwords = { siem = file(\"siem\") }")
		w.edit(`rotation_period = "7d"`, `rotation_period = "P1W", disable_automated_rotation = true`)
		w.file("terraform/siem", w.siem.Password)
		words := strings.Fields(w.must(outputOf(exec.Command(plugin, "--version"))))
		version := words[len(words)-1]
		w.edit("var.plugin_version", strconv.Quote(version))
		w.converge()
		require.Equal(w.t, version, w.field("sys/mounts/backup/keepit", "plugin_version"))
		require.Equal(w.t, terraformSite, w.field("backup/keepit/config", "site"))
		for i, lifetime := range written {
			require.Equal(w.t, lifetimes[lifetime], w.field(fmt.Sprintf("backup/keepit/roles/r%d", i), "lifetime"))
		}
		require.Equal(w.t, w.siem, w.holding("backup-keepit-static-creds-siem").read("backup/keepit/static-creds/siem").credentials())

		// A field that the module does not send could be changed by hand unseen.
		defaults := textOf(w.t, filepath.Join(w.folder, "keepit/fields.tf"))
		apart := []string{"acl", "host", "username", "ca_cert", "skip_import_rotation", "last_vault_rotation", "expires_at"}
		for _, path := range []string{"config", "roles/r0", "static-roles/siem"} {
			for field := range decoded[struct{ Data map[string]any }](w.t, w.vault("read", "-format=json", "backup/keepit/"+path)).Data {
				if !slices.Contains(apart, field) {
					require.Regexp(w.t, " "+field+" += ", defaults)
				}
			}
		}
	})
}

func TestTerraformFailsOnAMistakeUntilItIsMended(t *testing.T) {
	withWorkspace(t, func(w *workspace) {
		fails := func(cause string) {
			w.t.Helper()
			_, err := w.tofu("apply")
			require.Error(w.t, err)
			require.Contains(w.t, strings.Join(strings.Fields(err.Error()), " "), cause)
		}
		w.edit(`"24h"`, `"1 day"`)
		fails(`cannot read lifetime = "1 day" in backup-reader. Write a period like 30d`)
		require.NotContains(w.t, w.vault("secrets", "list"), "keepit/", "it failed later than the plan")
		w.edit(`"1 day"`, `"24h"`)

		w.edit("lifetime =", "lifetme =")
		fails(`unknown field "lifetme"`)
		w.edit("lifetme =", "lifetime =")
		w.edit(`"Audit"`, `"audit"`)
		fails("vault read " + readerRole)
		w.edit(`"audit"`, `"Audit"`)
		w.converge()

		next := w.sim.AddToken(keepitsim.Token{Name: "next@example.com", ACL: "MasterAdmin"})
		w.setCredentials(keepitsim.Credentials{Name: next.Name, Password: "not its password"})
		fails("check username and password")
		require.Contains(w.t, w.planned(), "credentials")
		w.setCredentials(next.Credentials())
		w.converge()
		require.Equal(w.t, next.Name, w.field("keepit/config", "username"))
	})
}
