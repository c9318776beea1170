package mounttest

import (
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"maps"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

// transcript is every log line, error, warning and response, less the password
// that creds and static-creds are there to return.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

func (t *transcript) note(req *logical.Request, r reply) {
	shown := maps.Clone(r.data)
	if strings.Contains(req.Path, "creds/") {
		delete(shown, "password")
	}
	_, _ = fmt.Fprintln(t, r.err, r.warnings, shown)
	if r.secret != nil {
		_, _ = fmt.Fprintln(t, r.secret.InternalData)
	}
}

// sentEvents waits for the events that are sent in the background.
func (w *world) sentEvents() []logical.MockEvent {
	synctest.Wait()
	return w.events.Events
}

// requireNoLeak searches the transcript, the events and all storage that is
// not seal-wrapped for every password that Keepit has seen.
func (w *world) requireNoLeak() {
	w.t.Helper()
	for _, event := range w.sentEvents() {
		_, _ = fmt.Fprintln(w.public, event.Type, event.Event.GetMetadata().AsMap())
	}
	for key, value := range w.snapshot() {
		if key != store.ConfigKey && !strings.HasPrefix(key, store.StaticRolePrefix) {
			_, _ = fmt.Fprintln(w.public, key, value)
		}
	}
	text := w.public.String()
	for _, password := range w.sim.Passwords() {
		var escaped strings.Builder
		require.NoError(w.t, xml.EscapeText(&escaped, []byte(password)))
		for _, spelling := range []string{password, escaped.String(), url.QueryEscape(password)} {
			if len(spelling) > 8 && strings.Contains(text, spelling) {
				require.Fail(w.t, "a password got out", "%q is in:\n%s", spelling, text)
			}
		}
	}
	for _, token := range append(w.sim.AllTokens(), keepitsim.Token{Name: w.sim.Root().Name, Password: w.sim.Root().Password}) {
		if header := base64.StdEncoding.EncodeToString([]byte(token.Name + ":" + token.Password)); strings.Contains(text, header) {
			require.Fail(w.t, "an Authorization value got out", "%q is in:\n%s", header, text)
		}
	}
	require.Empty(w.t, w.sim.Violations())
}

// recorder is a tester for a check that is expected to fail.
type recorder struct{ failure string }

func (r *recorder) Helper() {}

func (r *recorder) Errorf(format string, args ...any) { r.failure += fmt.Sprintf(format, args...) }

func (r *recorder) FailNow() { panic(r) }

// failureOf returns what check reports, or "" if it passes.
func failureOf(check func(tester)) (failure string) {
	r := &recorder{}
	defer func() {
		if p := recover(); p != nil && p != r {
			panic(p)
		}
		failure = r.failure
	}()
	check(r)
	return ""
}

func TestTheSearchForSecretsFindsOne(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		clean := w.public
		w.public = &transcript{}
		_, _ = fmt.Fprint(w.public, "password ", w.sim.Root().Password)
		own := w.t
		failure := failureOf(func(t tester) { w.t = t; w.requireNoLeak() })
		w.t, w.public = own, clean
		require.Contains(w.t, failure, "a password got out")
	})
}
