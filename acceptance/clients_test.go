package acceptance

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	clientsPage       = "docs/users/clients.md"
	keepitsCharacters = `%+,?#@!()-.=`
)

// assignAwkwardNames puts in each token's name what Keepit generates, and what shells and templates
// trip on. Only an assigned name can be made to have it all. It takes the same way as a password.
func (s *stage) assignAwkwardNames() {
	const others = "'\"a\\a$`&<> ;{%{#é"
	s.vault("write", readerRole, "credential_mode=assigned", "username_template="+keepitsCharacters+others+"{{.TokenID}}")
}

// in returns the stage for a subtest.
func (s *stage) in(t *testing.T) *stage {
	own := *s
	own.t = t
	return &own
}

// client is a tool that is installed here, with the documented command of its example.
type client struct {
	recipe string
	env    []string
}

func documentedClient(t *testing.T, heading string, env ...string) client {
	t.Helper()
	return client{strings.TrimSpace(commandsUnder(t, inProject(t, clientsPage), heading)), env}
}

// with returns the client with something else in place of its role.
func (c client) with(role string, env ...string) client {
	return client{strings.Replace(c.recipe, "backup-reader", role, 1), append(env, c.env...)}
}

func (s *stage) use(c client) (string, error) { return outputOf(s.commandOf(c)) }

// commandOf prepares the client to run from the project's root, trusting the simulator's certificate.
func (s *stage) commandOf(c client) *exec.Cmd {
	command, ca := s.command(projectRoot, "bash", "-c", c.recipe), filepath.Join(s.dir, "ca.pem")
	// Go's caches, and whatever was installed for one user, are in the real home.
	command.Env = append(command.Env, "HOME="+os.Getenv("HOME"), "SSL_CERT_FILE="+ca, "REQUESTS_CA_BUNDLE="+ca, "NODE_EXTRA_CA_CERTS="+ca)
	command.Env = append(append(command.Env, "KEEPIT_MOUNT="), c.env...)
	return command
}

// answer returns what a program prints, and whether it succeeded.
func answer(env []string, program string, args ...string) (string, bool) {
	command := exec.Command(program, args...)
	command.Env = append(os.Environ(), env...)
	output, err := command.Output()
	return strings.TrimSpace(string(output)), err == nil
}

const hvacVersion = `import sys, hvac, importlib.metadata as m; print("hvac", m.version("hvac"), "on Python", sys.version.split()[0])`

func pythonClient(t *testing.T) client {
	t.Helper()
	chosen := os.Getenv("PYTHON")
	// A version manager's python3 does not see the system's packages.
	candidates := []string{"python3", "/usr/bin/python3"}
	if chosen != "" {
		candidates = []string{chosen}
	}
	for _, python := range candidates {
		if version, ok := answer(nil, python, "-c", hvacVersion); ok {
			t.Log(version)
			c := documentedClient(t, "Python", "PYTHON="+python)
			c.recipe = strings.Replace(c.recipe, "python3", `"$PYTHON"`, 1)
			return c
		}
	}
	require.Empty(t, chosen, "the interpreter in PYTHON cannot import hvac")
	t.Skip("SKIPPED: it needs a Python with hvac; install python3-hvac, or name an interpreter in PYTHON")
	return client{}
}

func nodeClient(t *testing.T) client {
	t.Helper()
	needs(t, "node")
	global, _ := answer(nil, "npm", "root", "--global") // Without npm, NODE_PATH may still do.
	c := documentedClient(t, "Node", "NODE_PATH="+os.Getenv("NODE_PATH")+string(os.PathListSeparator)+global)
	version, ok := answer(c.env, "node", "-p", "`node-vault ${require('node-vault/package.json').version} on Node ${process.version}`")
	if !ok {
		t.Skip("SKIPPED: it needs node-vault; run `npm install --global node-vault`, or name its node_modules in NODE_PATH")
	}
	t.Log(version)
	return c
}

const ansibleProbe = `
- hosts: localhost
  gather_facts: false
  tasks:
    - command: { argv: ["{{ ansible_playbook_python }}", -c, "import hvac"] }
    - community.hashi_vault.vault_read: { path: unused }
      when: false
    - debug: { msg: "ansible-core {{ ansible_version.full }} with community.hashi_vault {{ lookup('community.general.collection_version', 'community.hashi_vault') }}" }
      ignore_errors: true
`

func ansibleClient(t *testing.T) client {
	t.Helper()
	needs(t, "ansible-playbook")
	dir := t.TempDir()
	// Ansible refuses to start in a locale that is not UTF-8.
	c := documentedClient(t, "Ansible", "LC_ALL=C.UTF-8", "ANSIBLE_LOCAL_TEMP="+dir, "ANSIBLE_REMOTE_TEMP="+dir)
	probe := filepath.Join(dir, "probe.yml")
	require.NoError(t, os.WriteFile(probe, []byte(ansibleProbe), 0o600))
	output, ok := answer(c.env, "ansible-playbook", probe)
	if !ok {
		t.Skip("SKIPPED: it needs Ansible's collection community.hashi_vault, and hvac in Ansible's Python")
	}
	_, version, _ := strings.Cut(output, `"msg": "`)
	version, _, _ = strings.Cut(version, `"`)
	t.Log(version)
	return c
}

// requireReadUseAndRevoke runs an example as a consumer: once as it is meant to go, once with
// Keepit refusing its request, and once for a role that it may not read. It then tries its
// arguments, with oneTooMany in place of the role, and each signal.
func requireReadUseAndRevoke(t *testing.T, c client, oneTooMany string, signals ...syscall.Signal) {
	t.Helper()
	withMount(t, func(s *stage) {
		s.assignAwkwardNames()
		consumer := s.as("consumer")
		output := s.must(consumer.use(c))
		require.Contains(s.t, output, s.sim.AccountID())
		require.Equal(s.t, 1, s.sim.Calls(keepitsim.OpCreate))
		require.Empty(s.t, s.madeByVault())

		s.sim.FailNext(keepitsim.OpWhoAmI, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusServiceUnavailable})
		_, err := consumer.use(c)
		require.Error(s.t, err)
		require.Regexp(s.t, "Service Unavailable|error: 503", err.Error())
		require.Equal(s.t, 2, s.sim.Calls(keepitsim.OpCreate))
		require.Empty(s.t, s.madeByVault())
		s.requireNoPasswordIn(s.file("output", output+err.Error()))

		_, err = consumer.use(c.with("admin"))
		require.Error(s.t, err)
		require.Contains(s.t, strings.ToLower(err.Error()), "permission denied")

		s.t.Run("no argument is ignored", func(t *testing.T) { s.in(t).requireUsage(c.with(oneTooMany), c.with("backup-reader/")) })
		s.t.Run("in another mount and account", func(t *testing.T) { s.in(t).requireAnotherMountAndAccount(c) })
		for _, stop := range signals {
			s.t.Run("stopped by the signal "+stop.String(), func(t *testing.T) { s.in(t).requireRevokedAfter(stop, c) })
		}
	})
}

func (s *stage) requireUsage(misused ...client) {
	before := s.sim.Calls(keepitsim.OpCreate)
	for _, c := range misused {
		_, err := s.use(c)
		require.ErrorContains(s.t, err, "usage: ", c.recipe)
	}
	require.Equal(s.t, before, s.sim.Calls(keepitsim.OpCreate))
}

func (s *stage) requireAnotherMountAndAccount(c client) {
	customer := s.sim.AddSubaccount()
	s.mount("backup/keepit")
	s.vault("write", "backup/keepit/roles/tenants", "acl="+readerACL, "allowed_account_ids="+customer)
	require.Contains(s.t, s.must(s.use(c.with("tenants/"+customer, "KEEPIT_MOUNT=backup/keepit/"))), customer)
	require.Empty(s.t, s.madeByVault())
}

// requireRevokedAfter signals an example and all that it started, as a terminal does, while Keepit keeps it waiting.
func (s *stage) requireRevokedAfter(stop syscall.Signal, c client) {
	// A shell's background job ignores SIGINT, and so does what it starts, unless it has a handler.
	if signal.Ignored(stop) {
		signal.Notify(make(chan os.Signal, 1), stop)
	}
	defer s.vault("lease", "revoke", "-sync", "-prefix", readerCreds)
	asked := s.sim.Calls(keepitsim.OpWhoAmI)
	s.sim.FailNext(keepitsim.OpWhoAmI, keepitsim.Fault{Kind: keepitsim.Hang})
	c.recipe = "exec " + c.recipe
	example, err := vaultserver.StartProcess(s.commandOf(c), filepath.Join(s.dir, "example.log"))
	require.NoError(s.t, err)
	defer example.Crash()
	s.eventually(patience, "the example uses its token", func() bool { return s.sim.Calls(keepitsim.OpWhoAmI) > asked })
	require.Len(s.t, s.madeByVault(), 1)
	s.bash(s.dir, fmt.Sprintf("kill -%d -- -%d", stop, example.PID()))
	s.eventually(patience, "the example exits", func() bool { return hasExited(example) })
	require.Empty(s.t, s.madeByVault())
}

var stopSignals = []syscall.Signal{syscall.SIGINT, syscall.SIGTERM}

func TestTheGoExampleMakesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	// go run would link it for each case, and ends at a signal without waiting for it.
	c, program := documentedClient(t, "Go"), filepath.Join(t.TempDir(), "example")
	_, err := outputOf(exec.Command("go", "build", "-o", program, projectRoot+"/examples/go"))
	require.NoError(t, err)
	arguments, ok := strings.CutPrefix(c.recipe, "go run ./examples/go ")
	require.True(t, ok, c.recipe)
	requireReadUseAndRevoke(t, client{`"$EXAMPLE" ` + arguments, []string{"EXAMPLE=" + program}}, "backup-reader more", stopSignals...)
}

func TestThePythonExampleMakesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	requireReadUseAndRevoke(t, pythonClient(t), "backup-reader more", stopSignals...)
}

func TestTheNodeExampleMakesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	slow(t)
	requireReadUseAndRevoke(t, nodeClient(t), "backup-reader more", stopSignals...)
}

func TestTheAnsibleExampleMakesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	slow(t)
	requireReadUseAndRevoke(t, ansibleClient(t), "backup-reader -e keepit_account_id=someone")
}

func TestAVerboseDryRunOfAnsibleLeavesNoTokenAndShowsNoPassword(t *testing.T) {
	slow(t)
	c := ansibleClient(t)
	c.recipe += " --check -vvv 2>&1"
	withMount(t, func(s *stage) {
		s.requireNoPasswordIn(s.file("output", s.must(s.as("consumer").use(c))))
		require.Equal(s.t, 1, s.sim.Calls(keepitsim.OpCreate))
		require.Empty(s.t, s.madeByVault())
	})
}

func TestAnAnsibleLookupUnderVarsMakesATokenAtEveryUse(t *testing.T) {
	slow(t)
	c := ansibleClient(t)
	vars := blockUnder(t, inProject(t, clientsPage), "Ansible", "yaml")
	play := "hosts: localhost\ngather_facts: false\n" + vars + `tasks: [{debug: {var: keepit.username}}, {debug: {var: keepit.password}}]`
	withMount(t, func(s *stage) {
		playbook := s.file("wrong.yml", "- "+strings.ReplaceAll(play, "\n", "\n  "))
		s.must(s.as("consumer").use(client{`ansible-playbook "$PLAYBOOK"`, append([]string{"PLAYBOOK=" + playbook}, c.env...)}))
		require.GreaterOrEqual(s.t, len(s.madeByVault()), 2)
	})
}

func TestAConsumerRevokesByBodyOnlyItsRolesLeases(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		consumer := s.as("consumer")
		s.mount("keepit-2")
		s.vault("write", readerRole+"-2", "acl="+readerACL)
		s.vault("write", "keepit/roles/other", "acl="+readerACL)
		own := consumer.read(readerCreds)

		for _, path := range []string{"keepit/creds/other", readerCreds + "-2", "keepit-2/creds/backup-reader"} {
			foreign := s.read(path)
			for _, request := range [][]string{
				{"sys/leases/revoke", "lease_id=" + foreign.ID},
				{"sys/leases/revoke", "url_lease_id=" + foreign.ID},
				{"sys/leases/revoke/" + own.ID, "lease_id=" + foreign.ID},
			} {
				consumer.refused(http.StatusForbidden, "permission denied", append([]string{"write"}, request...)...)
			}
			s.requireSignIn(foreign.credentials(), readerACL)
		}

		s.requireSignIn(own.credentials(), readerACL)
		consumer.vault("write", "sys/leases/revoke", "lease_id="+own.ID, "sync=true")
		s.requireSignIn(own.credentials(), "")
	})
}

func TestConsumerPoliciesForTwoRolesAddUp(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.vault("write", "keepit/roles/other", "acl="+readerACL)
		policy, err := os.ReadFile(inProject(s.t, "examples/policies/consumer.hcl"))
		require.NoError(s.t, err)
		s.vault("policy", "write", "other", s.file("other.hcl", strings.ReplaceAll(string(policy), "backup-reader", "other")))
		both := s.as("consumer")
		both.token = s.vault("token", "create", "-field=token", "-policy=consumer", "-policy=other")
		for _, path := range []string{readerCreds, "keepit/creds/other"} {
			both.vault("write", "sys/leases/revoke", "lease_id="+both.read(path).ID)
		}
		require.Equal(s.t, 2, s.sim.Calls(keepitsim.OpCreate))
		require.Empty(s.t, s.madeByVault())
	})
}
