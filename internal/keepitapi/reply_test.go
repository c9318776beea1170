package keepitapi

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
)

const sampleListing = `<?xml version="1.0" encoding="UTF-8"?>
<tokens><token><guid>g</guid><descr>vault:aaaaaaaa:bbbbbbbbbbbbbb x</descr><aname>a&amp;b</aname><created>2026-01-31T10:00:00Z</created>
<primary>false</primary><acl> Audit </acl><lifetime>PT48H</lifetime></token></tokens><!-- 3 ms -->`

func TestRepliesAreReadInEachFormThatKeepitSends(t *testing.T) {
	for _, frame := range []struct{ before, after string }{{"", ""}, {`<?xml version="1.0" encoding="UTF-8"?>` + "\r\n", "\n<!-- 3 ms -->"}, {"\ufeff", "\n"}} {
		account, err := readAccount(strings.NewReader(frame.before + "<user><id> 5t1sbe-s6zsgx-rtutxq </id><new/></user>" + frame.after))
		require.NoError(t, err)
		require.Equal(t, "5t1sbe-s6zsgx-rtutxq", account)

		made, err := readCredentials(strings.NewReader(frame.before+"<credentials><aname>@a+</aname><apass>p&amp;%</apass></credentials>"+frame.after), Credentials{})
		require.NoError(t, err)
		require.Equal(t, Credentials{"@a+", "p&%"}, made)
	}

	list, err := readListing(strings.NewReader(sampleListing), false)
	require.NoError(t, err)
	token := list.Tokens["a&b"]
	require.Equal(t, "Audit", token.ACL.Value())
	require.WithinDuration(t, time.Date(2026, 2, 2, 10, 0, 0, 0, time.UTC), list.LastEnd(token), 0)
	require.Equal(t, marker.Marker{Issuer: "aaaaaaaa", TokenID: "bbbbbbbbbbbbbb"}, marker.In(token.DescrStart))
}

func TestNoPartOfAListingCountsAsOne(t *testing.T) {
	for end := range strings.Index(sampleListing, "<!--") {
		_, err := readListing(strings.NewReader(sampleListing[:end]), false)
		require.Error(t, err, sampleListing[:end])
	}
}

// FuzzReply checks that any reply gives usable values or a bounded error without the password.
func FuzzReply(f *testing.F) {
	const password = "s3cret-Of-the-r00t"
	for _, seed := range []string{
		sampleListing, "<user><id>../x</id></user>", "<credentials><aname>..</aname><apass>p</apass></credentials>", "<html>",
		"<credentials><apass>" + password + "</a>", "<roles><role><name>Audit</name><acl>G/User</acl></role></roles>",
		"<users><user><id>a-1</id></user><id>../x</id></users>", "<devices><cloud><guid>g</guid></cloud></devices>", "403 Forbidden", "Token deleted.",
		"<error><description>" + password + "</description></error>",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		safe := func(err error) bool {
			if err != nil {
				require.NotContains(t, err.Error(), password)
				require.Less(t, len(err.Error()), 1024)
			}
			return err == nil
		}
		if account, err := readAccount(strings.NewReader(body)); safe(err) {
			require.NoError(t, CheckAccountID(account))
		}
		if made, err := readCredentials(strings.NewReader(body), Credentials{}); safe(err) {
			require.NoError(t, CheckTokenName(made.Username))
			require.NotEmpty(t, made.Password)
		}
		if names, err := readRoles(strings.NewReader(body)); safe(err) {
			require.NotEmpty(t, names)
		}
		if list, err := readListing(strings.NewReader(body), true); safe(err) {
			for name, token := range list.Tokens {
				require.Equal(t, name, token.Name)
				require.False(t, list.LastEnd(token).Before(list.FirstEnd(token)) && !list.LastEnd(token).IsZero())
			}
		}
		if accounts, err := readAccounts(strings.NewReader(body), "parent"); safe(err) {
			for _, a := range accounts {
				require.NoError(t, CheckAccountID(a.ID))
			}
		}
		if connectors, err := readConnectors(strings.NewReader(body)); safe(err) {
			for _, c := range connectors {
				require.NotEmpty(t, c.GUID)
			}
		}
		if err := readAcknowledgement(strings.NewReader(body)); err != nil {
			safe(misread(&call{op: "delete"}, Credentials{"root", password}, http.StatusOK, err))
		} else {
			require.NotRegexp(t, `(?i)^(<error>|forbidden$|<html)`, body)
		}
		safe(refused(&call{op: "ask"}, Credentials{"root", password}, &http.Response{StatusCode: http.StatusBadRequest, Body: io.NopCloser(strings.NewReader(body))}))
	})
}
