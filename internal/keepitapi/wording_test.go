package keepitapi

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// canned is a Keepit that gives every call the same reply.
type canned struct {
	status int
	body   string
}

func (c canned) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: c.status, Body: io.NopCloser(strings.NewReader(c.body))}, nil
}

func (c canned) client() Client {
	return NewTransport(Settings{BaseURL: testHost, HTTP: c, Timeout: time.Minute}).Client(Credentials{}).Once()
}

func TestA2xxIsDoneOnlyIfItIsEmptyOrHasWordsOfSuccess(t *testing.T) {
	for body, done := range map[string]bool{
		"": true, "OK": true, "Successfully deleted access token.": true, "Successfully updated access token.": true, "Accepted": true,
		"Successfully deleted not-prod@example.com": true, "Account deleted successfully": true, "Token deleted.": true, " \r\n": true,
		"<result><errors>0</errors></result>": false, `{"error":null}`: false, "Slettet": false, `{"success":false}`: false, "Nothing was deleted": false,
		"Token not deleted": false, "Unsuccessful": false, "OK, try again later": false,
		"<!DOCTYPE html><p>Back soon": false, "<error><code>X</code></error>": false, "Forbidden": false, "Primary credentials required": false,
		"Token not found": false, "Failed to delete access token.": false, "Error: no such token": false, "Unable to do that": false,
	} {
		client := canned{http.StatusOK, body}.client()
		assigned := NewToken{Descr: "d", Name: "a@example.com", Password: "chosen"}
		made, _, createErr := client.CreateToken(t.Context(), "account", assigned)
		for call, err := range map[string]error{
			"delete": client.DeleteToken(t.Context(), "account", "name"),
			"update": client.UpdateToken(t.Context(), "account", "name", TokenUpdate{Password: "new"}),
			"grant":  client.GrantConnector(t.Context(), "account", "guid", "name"),
			"create": createErr,
		} {
			require.Equal(t, done, err == nil, "%s answered %q: %v", call, body, err)
		}
		require.Equal(t, done, made == Credentials{assigned.Name, assigned.Password})
	}
}

func TestAnEmptyReplyIsNoSubaccountsAndNoConnectorsButIsNoListing(t *testing.T) {
	for _, body := range []string{"", "\r\n", `<?xml version="1.0"?><!-- 3 ms -->`} {
		client := canned{http.StatusOK, body}.client()
		accounts, err := client.ListAccounts(t.Context(), "account")
		require.NoError(t, err)
		require.Empty(t, accounts)
		connectors, err := client.ListConnectors(t.Context(), "account")
		require.NoError(t, err)
		require.Empty(t, connectors)

		_, err = client.ListTokens(t.Context(), "account")
		require.Error(t, err)
		_, _, err = client.CreateToken(t.Context(), "account", NewToken{Descr: "d"})
		require.True(t, MayHaveActed(err))
	}
	for _, reply := range []canned{{http.StatusOK, "<users><user>"}, {http.StatusOK, "Back soon"}, {http.StatusOK, `<?xml version="1.0"?><us`}, {http.StatusNotFound, ""}} {
		_, err := reply.client().ListAccounts(t.Context(), "account")
		require.Error(t, err, "%v", reply)
	}
}

func TestRightsAreAskedForInVersion4AndNamesInAnyVersion(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		roles, err := client.ListRoles(t.Context(), sim.AccountID())
		require.NoError(t, err)
		require.Equal(t, Role{"MasterAdmin", ParseRights(sim.RightsOf("MasterAdmin"))}, roles[0])

		sim.FailNext(keepitsim.OpRoles, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusInternalServerError})
		_, err = client.Once().ListRoles(t.Context(), sim.AccountID())
		require.Error(t, err, "a failure must not pass for a list without rights")

		sim.SetSwitches(switches{RoleListRefusesV4: true})
		roles, err = client.ListRoles(t.Context(), sim.AccountID())
		require.NoError(t, err)
		require.Equal(t, Role{Name: "MasterAdmin"}, roles[0])
	})
}

func TestATokenMayEndWithItsOwner(t *testing.T) {
	day := func(n int) time.Time { return time.Date(2030, 1, n, 0, 0, 0, 0, time.UTC) }
	for entry, want := range map[string]time.Time{
		"<primary_aname>ends</primary_aname>":                                        day(10),
		"<primary_aname>ends</primary_aname><lifetime>P1Y</lifetime>":                day(10),
		"<primary_aname>ends</primary_aname><lifetime>P2D</lifetime>":                day(3),
		"<primary_aname>ends</primary_aname><lastuse>2030-01-11T00:00:00Z</lastuse>": {}, // It has outlived its owner.
		"<primary_aname>stays</primary_aname>":                                       {},
		"<primary_aname>elsewhere</primary_aname>":                                   {},
	} {
		list, err := readListing(strings.NewReader(`<tokens><token><aname>t</aname><created>2030-01-01T00:00:00Z</created>`+entry+`</token>
<token><aname>ends</aname><expires>2030-01-10T00:00:00Z</expires></token><token><aname>stays</aname></token></tokens>`), false)
		require.NoError(t, err)
		require.Equal(t, want, list.FirstEnd(list.Tokens["t"]).UTC(), entry)
		require.NotEqual(t, day(10), list.LastEnd(list.Tokens["t"]).UTC(), "an owner's end proves no token gone")
	}
}

func TestAListenerHearsWordsButNoValueOfAResult(t *testing.T) {
	for reply, want := range map[canned]string{
		{201, "<credentials><aname>n</aname><apass>p</apass></credentials>"}: "create: HTTP 201 with elements aname apass credentials",
		{201, "<credentials><ana"}: "create: HTTP 201 with elements credentials",
		{201, "name:password"}:     "create: HTTP 201 with elements",
		{403, "<error><code>NO</code><description>Not you</description></error>"}: "create: HTTP 403 NO Not you",
		{400, strings.Repeat("a", 9000)}:                                          "create: HTTP 400 " + strings.Repeat("a", 200) + "...",
	} {
		var heard []string
		made, _, _ := reply.client().CreateToken(Listen(t.Context(), func(words string) { heard = append(heard, words) }), "account", NewToken{})
		require.Equal(t, want, heard[0])
		require.Equal(t, strings.HasSuffix(reply.body, "</credentials>"), made == Credentials{"n", "p"})
	}
}

func TestAGatewaysWordsAreNeitherDoneNorRefused(t *testing.T) {
	for _, body := range []string{"Service temporarily unavailable", "Service not available", `{"status":"error"}`, "<h1>Back soon</h1>", "<html>", "Slettet"} {
		err := canned{http.StatusOK, body}.client().DeleteToken(t.Context(), "account", "name")
		require.True(t, IsUnconfirmed(err) && MayHaveActed(err) && MayLandLate(err), body)
		require.False(t, IsRefusal(err) || IsOutage(err) || IsRejection(err), body)
	}
	require.False(t, IsUnconfirmed(canned{http.StatusOK, "Token not found"}.client().DeleteToken(t.Context(), "account", "name")))
}

func TestOnlyKeepitsOwnAnswerIsARejectionOrEndsARequest(t *testing.T) {
	for _, status := range []int{http.StatusUnauthorized, http.StatusForbidden} {
		_, err := canned{status, "<html><body>Blocked</body></html>"}.client().WhoAmI(t.Context())
		require.True(t, IsOutage(err))
		require.False(t, IsRejection(err) || IsRefusal(err) || MayHaveActed(err))
		_, err = canned{status, "Unauthorized"}.client().WhoAmI(t.Context())
		require.True(t, IsRejection(err))
		require.Equal(t, 1, RejectedSignIns(err))
		require.Equal(t, 2, RejectedSignIns(canned{status, "Unauthorized"}.client().DeleteToken(t.Context(), "account", "name")))
	}
	for status, late := range map[int]bool{500: false, 502: true, 503: true, 504: true} {
		require.Equal(t, late, MayLandLate(canned{status, ""}.client().UpdateToken(t.Context(), "account", "name", TokenUpdate{})), status)
	}
}
