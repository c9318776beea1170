package keepitsim

import (
	"context"
	"encoding/xml"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	mediaV1 = "application/vnd.keepit.v1+xml"
	mediaV2 = "application/vnd.keepit.v2"
	mediaV4 = "application/vnd.keepit.v4+xml"
)

// ask makes a call and returns its status, or 0 if the connection fails.
// {tokens} in the path stands for the account's tokens.
func ask(t testing.TB, s *Simulator, who Credentials, method, path, accept, body string) (int, string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	path = strings.Replace(path, "{tokens}", "/users/"+s.AccountID()+"/tokens", 1)
	req, err := http.NewRequestWithContext(ctx, method, "https://keepit.test"+path, strings.NewReader(body))
	require.NoError(t, err)
	req.SetBasicAuth(who.Name, who.Password)
	req.Header.Set("Accept", accept)
	req.Header.Set("Content-Type", mediaXML)
	resp, err := s.Transport().RoundTrip(req)
	if err != nil {
		return 0, ""
	}
	defer func() { require.NoError(t, resp.Body.Close()) }()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp.StatusCode, string(text)
}

func tokenBody(more string) string { return "<token><descr>d</descr><sessionkey/>" + more + "</token>" }

func create(t *testing.T, s *Simulator, more string) Credentials {
	t.Helper()
	status, text := ask(t, s, s.Root(), http.MethodPost, "{tokens}/", mediaV1, tokenBody(more))
	require.Equal(t, http.StatusCreated, status, text)
	var made struct {
		Name     string `xml:"aname"`
		Password string `xml:"apass"`
	}
	require.NoError(t, xml.Unmarshal([]byte(text), &made))
	return Credentials(made)
}

func whoAmI(t *testing.T, s *Simulator, who Credentials) int {
	t.Helper()
	status, _ := ask(t, s, who, http.MethodGet, "/users/", mediaXML, "")
	return status
}

func TestATokenIsHeldToItsACLExpiryAndSingleUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(Options{})
		reader, once := create(t, s, "<acl>Audit</acl><lifetime>PT1M</lifetime>"), create(t, s, "<singleuse>true</singleuse>")
		dated := create(t, s, "<expires>2000-01-01T00:01:00Z</expires>")
		status, _ := ask(t, s, reader, http.MethodPost, "{tokens}/", mediaV1, tokenBody(""))
		require.Equal(t, http.StatusForbidden, status)
		require.Equal(t, []int{200, 401}, []int{whoAmI(t, s, once), whoAmI(t, s, once)})
		require.Equal(t, 401, whoAmI(t, s, Credentials{reader.Name, "wrong"}))

		time.Sleep(59 * time.Second)
		require.Equal(t, []int{200, 200}, []int{whoAmI(t, s, reader), whoAmI(t, s, dated)})
		time.Sleep(time.Second)
		require.Equal(t, []int{401, 401}, []int{whoAmI(t, s, reader), whoAmI(t, s, dated)})
		require.Empty(t, s.Violations())
	})
}

func TestGeneratedNamesAreAwkwardAndCanBeDeleted(t *testing.T) {
	s := New(Options{})
	var all string
	for range 50 {
		made := create(t, s, "")
		require.Len(t, made.Name, 24)
		all += made.Name
		for _, want := range []int{200, 404} {
			status, _ := ask(t, s, s.Root(), http.MethodDelete, "{tokens}/"+url.QueryEscape(made.Name), mediaXML, "")
			require.Equal(t, want, status)
		}
	}
	for _, char := range "%+,?#@!()-.=" {
		require.Contains(t, all, string(char))
	}
}

func TestASloppyRequestIsAViolation(t *testing.T) {
	for name, c := range map[string]struct{ method, path, accept, body string }{
		"deleting the account": {"DELETE", "/users/abc", mediaXML, ""},
		"an empty name":        {"DELETE", "{tokens}/", mediaXML, ""},
		"dots":                 {"DELETE", "{tokens}/%2E.", mediaXML, ""},
		"an unescaped name":    {"DELETE", "{tokens}/a@b", mediaXML, ""},
		"listing as v4":        {"GET", "{tokens}?secondary=1", mediaV4, ""},
		"asking for JSON":      {"GET", "/users/", "application/json", ""},
		"deleting a connector": {"DELETE", "/users/abc/devices/def", mediaXML, ""},
		"asking after no name": {"HEAD", "{tokens}", mediaXML, ""},
		"creating without v1":  {"POST", "{tokens}/", mediaXML, tokenBody("")},
		"broken XML":           {"POST", "{tokens}/", mediaV1, "<token>"},
		"no descr":             {"POST", "{tokens}/", mediaV1, "<token><sessionkey/></token>"},
		"both modes":           {"POST", "{tokens}/", mediaV1, tokenBody("<aname>a</aname><apass>b</apass>")},
		"an unknown element":   {"POST", "{tokens}/", mediaV1, tokenBody("<single_use>true</single_use>")},
		"a repeated element":   {"POST", "{tokens}/", mediaV1, tokenBody("<descr>e</descr>")},
		"weeks":                {"POST", "{tokens}/", mediaV1, tokenBody("<lifetime>P1W</lifetime>")},
		"an offset":            {"POST", "{tokens}/", mediaV1, tokenBody("<expires>2100-01-01T00:00:00+01:00</expires>")},
		"both limits":          {"POST", "{tokens}/", mediaV1, tokenBody("<lifetime>P1D</lifetime><expires>2100-01-01T00:00:00Z</expires>")},
	} {
		s := New(Options{})
		before := s.Tokens()
		status, _ := ask(t, s, s.Root(), c.method, c.path, c.accept, c.body)
		require.Equal(t, http.StatusBadRequest, status, name)
		require.Len(t, s.Violations(), 1, name)
		require.Equal(t, before, s.Tokens(), name)
	}
}

func TestEachFaultTakesEffectOrNotAsDocumented(t *testing.T) {
	type outcome struct{ status, made int }
	want := map[FaultKind]outcome{
		Refuse: {0, 0}, Status: {503, 0}, Hang: {0, 0}, HTML: {200, 0}, Echo: {400, 0}, ErrorUnder200: {200, 0}, ForbiddenUnder200: {200, 0},
		StatusAfter: {503, 1}, HangAfter: {0, 1}, HTMLAfter: {200, 1}, Cut: {0, 1}, Late: {0, 1}, Half: {201, 1}, Oversize: {201, 1},
		GatewayText: {200, 0}, GatewayJSON: {200, 0}, GatewayPage: {200, 0}, StatusPage: {503, 0},
		GatewayTextAfter: {200, 1}, GatewayJSONAfter: {200, 1}, GatewayPageAfter: {200, 1}, StatusLate: {503, 1},
		Slow: {0, 0}, // The caller gives up before it is halfway.
	}
	for _, kind := range FaultKinds() {
		synctest.Test(t, func(t *testing.T) {
			s := New(Options{})
			before := len(s.Tokens())
			s.FailNext(OpCreate, Fault{Kind: kind, Status: 503, Delay: time.Minute})
			status, _ := ask(t, s, s.Root(), http.MethodPost, "{tokens}/", mediaV1, tokenBody(""))
			time.Sleep(2 * time.Minute)
			require.Equal(t, want[kind], outcome{status, len(s.Tokens()) - before}, kind)
		})
	}
}

func TestTheLimitsOnSignInsBite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(Options{Switches: Switches{LockOutAfter: 2, RateLimit: 3}})
		wrong := Credentials{s.Root().Name, "wrong"}
		require.Equal(t, []int{401, 401, 401, 429}, []int{whoAmI(t, s, wrong), whoAmI(t, s, wrong), whoAmI(t, s, s.Root()), whoAmI(t, s, s.Login())})
		time.Sleep(time.Second)
		require.Equal(t, 200, whoAmI(t, s, s.Login()))
	})
}

func TestSwitchesAreSetByName(t *testing.T) {
	var s Switches
	require.NoError(t, s.Set("ignoreacl"))
	require.NoError(t, s.Set("MaxDescr=20"))
	require.NoError(t, s.Set("lag=3s"))
	for _, wrong := range []string{"Lag", "Lag=3", "ClockAhead=-1s", "Nothing", "MaxDescr", "MaxDescr=-1", "NoUpdate=false"} {
		require.Error(t, s.Set(wrong))
	}
	require.Equal(t, Switches{IgnoreACL: true, MaxDescr: 20, Lag: 3 * time.Second}, s)
	require.Contains(t, SwitchHelp(), "Lag=DURATION")
}

func TestItServesTLSOnLoopbackOnly(t *testing.T) {
	s := New(Options{})
	_, err := s.Serve("0.0.0.0:0")
	require.ErrorContains(t, err, "only on loopback")

	server, err := s.Serve(AnyPort)
	require.NoError(t, err)
	defer server.Close()
	status, acl, err := server.SignIn(s.Root())
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, status)
	require.Equal(t, "MasterAdmin", acl)
}
