package acceptance

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"text/template"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const (
	kubernetesPage = "docs/users/kubernetes.md"

	leasedManifest    = "vault-dynamic-secret.yaml"
	timetableManifest = "static-role.yaml"
	manualManifest    = "manual-static-role.yaml"

	noAnnotation = `keepit-region: ""`
	annotation   = "keepit-region: " + region

	// firstRetry is the latest that the operator tries a failed sync again.
	firstRetry = 8 * time.Second
)

const deployment = `apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  selector: {matchLabels: {app: my-app}}
  template:
    metadata: {labels: {app: my-app}}
    spec: {containers: [{name: my-app, image: never-pulled}]}
`

// application has a namespace, a Vault role, a role and a static role of its own, all of one name.
type application struct {
	*stage
	cluster *kubernetes
	name    string
	// resource and secret are paths at the API server.
	resource, secret string
}

func (s *stage) newApplication(k *kubernetes, name string) *application {
	a := &application{stage: s, cluster: k, name: name}
	s.file(name+".hcl", a.renamed(textOf(s.t, inProject(s.t, "examples/policies/consumer.hcl"))))
	// The service account keeps its name.
	s.bash(s.dir, strings.NewReplacer("names=my-app", "names=my-app", "my-app", name, "=default", "="+name, "../policies/consumer", name).
		Replace(commandsUnder(s.t, inProject(s.t, kubernetesPage), "Set it up")))
	k.apply(s.t, "", "apiVersion: v1\nkind: Namespace\nmetadata:\n  name: "+name+"\n")
	k.apply(s.t, name, deployment)
	return a
}

func (a *application) renamed(text string) string {
	return strings.NewReplacer("/backup-reader", "/"+a.name, "/siem", "/"+a.name, "role: my-app", "role: "+a.name).Replace(text)
}

func (a *application) write(path string, fields map[string]any) {
	require.NoError(a.t, a.server.Write(a.t.Context(), path+"/"+a.name, fields))
}

func (a *application) role(fields map[string]any) {
	fields["acl"], fields["descr"] = readerACL, "for "+a.name+"."
	a.write("keepit/roles", fields)
}

// staticRole returns the token's credentials from before the role was written.
func (a *application) staticRole(fields map[string]any) keepitsim.Credentials {
	token := a.sim.AddToken(keepitsim.Token{Name: a.name + "@example.com", ACL: readerACL})
	if fields["username"] = token.Name; fields["skip_import_rotation"] == true {
		fields["password"] = token.Password
	}
	a.write("keepit/static-roles", fields)
	return token.Credentials()
}

// apply applies an example with the simulator's region, and with each pair of edits.
func (a *application) apply(example string, edits ...string) {
	read := func(name string) string { return a.renamed(textOf(a.t, inProject(a.t, "examples/kubernetes/"+name))) }
	a.cluster.apply(a.t, a.name, strings.Replace(read("vault-auth.yaml"), "https://vault.example.com:8200", a.server.Address, 1))
	manifest := strings.Replace(read(example), noAnnotation, annotation, 1)
	for edit := range slices.Chunk(edits, 2) {
		require.Contains(a.t, manifest, edit[0])
		manifest = strings.Replace(manifest, edit[0], edit[1], 1)
	}
	a.resource = a.cluster.apply(a.t, a.name, manifest)
	a.secret = "/api/v1/namespaces/" + a.name + "/secrets/" + a.resource[strings.LastIndex(a.resource, "/")+1:]
}

// object has what the tests look at in a Secret, a Deployment and a VaultDynamicSecret.
type object struct {
	Metadata struct{ Generation int }
	Data     map[string][]byte
	Status   struct {
		Conditions  []struct{ Type, Status, Message string }
		SecretLease struct{ ID string }
	}
}

func (a *application) get(path string) object {
	status, body := a.cluster.call(http.MethodGet, path, "", "")
	if status == http.StatusNotFound {
		return object{}
	}
	require.Equal(a.t, http.StatusOK, status, body)
	return decoded[object](a.t, body)
}

func (a *application) held() keepitsim.Credentials {
	data := a.get(a.secret).Data
	return keepitsim.Credentials{Name: string(data["KEEPIT_USER"]), Password: string(data["KEEPIT_PASS"])}
}

func (a *application) restarts() int {
	return a.get("/apis/apps/v1/namespaces/"+a.name+"/deployments/my-app").Metadata.Generation - 1
}

func (a *application) condition(kind string) (isTrue bool, message string) {
	for _, condition := range a.get(a.resource).Status.Conditions {
		if condition.Type == kind {
			return condition.Status == "True", condition.Message
		}
	}
	return false, ""
}

func (a *application) isReady() bool {
	isTrue, _ := a.condition("Ready")
	return isTrue
}

// until is eventually at a slower pace, as all cases ask one API server at once.
func (a *application) until(what string, holds func() bool) {
	a.t.Helper()
	a.eventually(3*patience, what, func() bool {
		time.Sleep(400 * time.Millisecond)
		return holds()
	})
}

// next waits until the Secret has other credentials than these, and requires them to work.
func (a *application) next(old keepitsim.Credentials) (who keepitsim.Credentials) {
	a.t.Helper()
	a.until("the Secret has new credentials", func() bool {
		who = a.held()
		return who != old && who.Password != ""
	})
	require.True(a.t, a.sim.Accepts(who), "the Secret has a dead token")
	return who
}

func (a *application) first() keepitsim.Credentials {
	a.t.Helper()
	a.until("the resource is ready", a.isReady)
	return a.next(keepitsim.Credentials{})
}

func (a *application) liveTokens() int {
	return len(slices.DeleteFunc(a.sim.Tokens(), func(token keepitsim.Token) bool { return !strings.Contains(token.Descr, "for "+a.name+".") }))
}

func (a *application) deleteResource() {
	status, body := a.cluster.call(http.MethodDelete, a.resource, "", "")
	require.Contains(a.t, []int{http.StatusOK, http.StatusNotFound}, status, body)
	a.until("the resource has gone", func() bool { return a.get(a.resource).Metadata.Generation == 0 })
}

func (a *application) requireDeadAndReady(who keepitsim.Credentials) {
	time.Sleep(firstRetry)
	require.False(a.t, a.sim.Accepts(who))
	require.Equal(a.t, who, a.held())
	require.True(a.t, a.isReady())
}

// The cases mostly wait, so they run at once, whatever -parallel says.
func TestTheVaultSecretsOperatorInKubernetes(t *testing.T) {
	withOperator(t, func(s *stage, k *kubernetes) {
		var all sync.WaitGroup
		defer all.Wait()
		for name, test := range map[string]func(*application){
			"renews-replaces-and-revokes":        operatorRenewsReplacesAndRevokes,
			"one-token-without-a-region":         operatorMakesOneTokenWithoutARegion,
			"one-token-over-a-secret":            operatorMakesOneTokenOverASecretMadeByHand,
			"follows-a-timetable":                operatorFollowsATimetable,
			"follows-an-adopted-role":            operatorFollowsAnAdoptedRole,
			"follows-a-manual-role":              operatorFollowsAManualRole,
			"timetable-without-allowstaticcreds": operatorMissesATimetableWithoutAllowStaticCreds,
			"manual-with-allowstaticcreds":       operatorMissesAManualRotationWithAllowStaticCreds,
			"manual-with-restart-targets":        operatorRestartsAtEveryRefresh,
			"single-use":                         operatorCannotRenewASingleUseToken,
			"max-tokens-of-one":                  operatorHoldsADeadTokenUnderACapOfOne,
			"batch-vault-token":                  operatorLosesATokenWithItsBatchToken,
		} {
			all.Go(func() {
				s.t.Run(name, func(t *testing.T) {
					a := s.in(t).newApplication(k, name)
					defer func() {
						if t.Failed() {
							t.Logf("%+v", a.get(a.resource).Status)
						}
					}()
					test(a)
					a.deleteResource()
				})
			})
		}
	})
}

func operatorRenewsReplacesAndRevokes(a *application) {
	const ttl = 40 * time.Second
	a.role(map[string]any{"ttl": ttl.String(), "lifetime": "85s", "credential_mode": "assigned", "username_template": keepitsCharacters + "{{.TokenID}}"})
	a.apply(leasedManifest)
	first := a.first()
	require.Equal(a.t, map[string][]byte{"KEEPIT_USER": []byte(first.Name), "KEEPIT_PASS": []byte(first.Password), "KEEPIT_ENV": []byte(region)}, a.get(a.secret).Data)
	made, _ := a.sim.Token(first.Name)
	restarts, lease := a.restarts(), a.get(a.resource).Status.SecretLease

	second := a.next(first)
	require.Greater(a.t, time.Since(made.Created), ttl, "the lease was not renewed")
	require.True(a.t, a.sim.Accepts(first), "the old token ended before the new one came")
	a.until("the Deployment is restarted", func() bool { return a.restarts() > restarts })

	a.until("the operator has recorded the new lease", func() bool { return a.get(a.resource).Status.SecretLease != lease })
	a.deleteResource()
	require.False(a.t, a.sim.Accepts(second))
}

func operatorMakesOneTokenWithoutARegion(a *application) {
	a.role(map[string]any{})
	a.apply(leasedManifest, annotation, noAnnotation)
	a.requireOneTokenThatGoesWithTheResource()
	require.Equal(a.t, map[string][]byte{"KEEPIT_USER": {}, "KEEPIT_PASS": {}, "KEEPIT_ENV": {}}, a.get(a.secret).Data)
}

func operatorMakesOneTokenOverASecretMadeByHand(a *application) {
	a.role(map[string]any{})
	a.cluster.apply(a.t, a.name, "apiVersion: v1\nkind: Secret\nmetadata:\n  name: keepit\nstringData: {KEEPIT_USER: old}\n")
	a.apply(leasedManifest)
	a.requireOneTokenThatGoesWithTheResource()
}

func (a *application) requireOneTokenThatGoesWithTheResource() {
	a.until("there is a token", func() bool { return a.liveTokens() > 0 })
	time.Sleep(firstRetry)
	require.Equal(a.t, 1, a.liveTokens())
	a.until("the resource is ready", a.isReady)
	a.deleteResource()
	require.Zero(a.t, a.liveTokens())
}

func operatorFollowsATimetable(a *application) {
	a.staticRole(map[string]any{"rotation_period": "1m"})
	a.apply(timetableManifest)
	a.requireRestartWithTheNextPassword(a.first())
}

func operatorFollowsAnAdoptedRole(a *application) {
	present := a.staticRole(map[string]any{"rotation_period": "1m", "skip_import_rotation": true})
	a.apply(timetableManifest)
	require.Equal(a.t, present, a.first())
	a.requireRestartWithTheNextPassword(present)
}

func (a *application) requireRestartWithTheNextPassword(old keepitsim.Credentials) {
	restarts := a.restarts()
	a.next(old)
	a.until("the Deployment is restarted", func() bool { return a.restarts() > restarts })
}

func operatorFollowsAManualRole(a *application) {
	a.staticRole(map[string]any{})
	a.apply(manualManifest, "refreshAfter: 1m", "refreshAfter: 3s")
	first := a.first()
	a.write("keepit/rotate-role", map[string]any{})
	a.next(first)
	require.Zero(a.t, a.restarts())
}

func operatorMissesATimetableWithoutAllowStaticCreds(a *application) {
	a.staticRole(map[string]any{"rotation_period": "1m"})
	a.apply(timetableManifest, "allowStaticCreds: true", "")
	first := a.first()
	// A read rotates a role that is due, and the server's own round may be a minute away.
	a.until("the role is rotated", func() bool {
		_, err := a.server.Client().Logical().Read("keepit/static-creds/" + a.name)
		return err == nil && !a.sim.Accepts(first)
	})
	a.requireDeadAndReady(first)
}

func operatorMissesAManualRotationWithAllowStaticCreds(a *application) {
	a.staticRole(map[string]any{})
	a.apply(manualManifest, "refreshAfter: 1m", "refreshAfter: 3s\n  allowStaticCreds: true")
	first := a.first()
	a.write("keepit/rotate-role", map[string]any{})
	a.requireDeadAndReady(first)

	a.apply(manualManifest, "refreshAfter: 1m", "refreshAfter: 3s\n  allowStaticCreds: true", annotation, annotation+"\n    read: again")
	a.next(first)
}

func operatorRestartsAtEveryRefresh(a *application) {
	a.staticRole(map[string]any{})
	a.apply(manualManifest, "refreshAfter: 1m", "refreshAfter: 3s\n  rolloutRestartTargets: [{kind: Deployment, name: my-app}]")
	first := a.first()
	a.until("the Deployment is restarted three times", func() bool { return a.restarts() >= 3 })
	require.Equal(a.t, first, a.held())
}

func operatorCannotRenewASingleUseToken(a *application) {
	a.role(map[string]any{"ttl": "20s", "lifetime": "1h", "singleuse": true})
	a.apply(leasedManifest)
	a.requireRestartWithTheNextPassword(a.first())
}

func operatorHoldsADeadTokenUnderACapOfOne(a *application) {
	a.role(map[string]any{"ttl": "20s", "lifetime": "25s", "max_tokens": 1})
	a.apply(leasedManifest)
	a.first()
	a.until("the operator is refused", func() bool {
		_, message := a.condition("SecretSynced")
		return strings.Contains(message, "Code: 429")
	})
	a.until("the Secret holds a dead token", func() bool { return !a.sim.Accepts(a.held()) })
}

func operatorLosesATokenWithItsBatchToken(a *application) {
	a.role(map[string]any{"ttl": "1h", "lifetime": "8h"})
	a.write("auth/kubernetes/role", map[string]any{"token_type": "batch", "token_period": 0, "token_ttl": "25s"})
	a.apply(leasedManifest)
	first := a.first()
	a.until("the token has ended", func() bool { return !a.sim.Accepts(first) })
}

// The External Secrets Operator is not run. Its templates are Go's, and these use no function of its own.
func TestExternalSecretsTemplatesForKubernetesNeverFail(t *testing.T) {
	manifest := textOf(t, inProject(t, "examples/kubernetes/external-secret.yaml"))
	for given, want := range map[string][]string{region: {"name", "word", region}, "": {"", "", ""}} {
		var got []string
		for _, line := range regexp.MustCompile(`KEEPIT_\w+: ["'](.*)["']`).FindAllStringSubmatch(manifest, -1) {
			parsed, err := template.New("").Option("missingkey=error").Parse(line[1])
			require.NoError(t, err)
			var value strings.Builder
			require.NoError(t, parsed.Execute(&value, map[string]string{"username": "name", "password": "word", "region": given}))
			got = append(got, value.String())
		}
		require.Equal(t, want, got)
	}
}
