package keepitsim

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

type listedConnector struct {
	GUID       string `xml:"guid"`
	Name       string `xml:"name"`
	Accessible bool   `xml:"accessible"`
	Deadline   string `xml:"deletion-deadline"`
}

func connectors(t *testing.T, s *Simulator, who Credentials, query string) []listedConnector {
	t.Helper()
	return get[struct {
		Clouds []listedConnector `xml:"cloud"`
	}](t, s, who, "/users/"+s.AccountID()+"/devices"+query, mediaV4).Clouds
}

func grant(t *testing.T, s *Simulator, who Credentials, guid, name string) int {
	t.Helper()
	return statusOf(t, s, who, http.MethodPost, "/users/"+s.AccountID()+"/devices/"+guid+"/access_list", "<member>"+element("aname", name)+"</member>")
}

func TestAConnectorIsClosedToALowRoleUntilItIsGranted(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		mail, crm, low := s.AddConnector(s.AccountID(), "Mail"), s.AddConnector("", "CRM"), create(t, s, asAudit)
		require.Equal(t, []string{"CRM", "Mail"}, s.Sees(s.Root().Name))
		require.Empty(t, s.Sees(low.Name))

		require.Equal(t, []int{200, 200}, []int{grant(t, s, s.Root(), mail, low.Name), grant(t, s, s.Root(), mail, low.Name)})
		require.Equal(t, []string{"Mail"}, s.Sees(low.Name))
		require.Equal(t, []listedConnector{{mail, "Mail", true, ""}, {crm, "CRM", false, ""}}, connectors(t, s, low, ""))
		require.Equal(t, []int{2, 1}, []int{s.Calls(OpGrant), s.Calls(OpConnectors)})

		s.SetSwitches(Switches{HideClosedConnectors: true})
		require.Equal(t, []listedConnector{{mail, "Mail", true, ""}}, connectors(t, s, low, ""))
		s.SetSwitches(Switches{NoConnectorList: true})
		require.Equal(t, 404, statusOf(t, s, low, http.MethodGet, "/users/"+s.AccountID()+"/devices", ""))

		s.RemoveToken(low.Name)
		require.Empty(t, s.Sees(s.AddToken(Token{Name: low.Name}).Name), "a grant ends with its token")
	})
}

func TestAGrantNeedsTheRightAndAConnectorAndTokenOfTheAccount(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		sub := s.AddSubaccount()
		mail, low := s.AddConnector("", "Mail"), create(t, s, asAudit)
		require.Equal(t, 403, grant(t, s, low, mail, low.Name))
		require.Equal(t, 403, grant(t, s, create(t, s, "<acl>BackupAdmin</acl>"), mail, low.Name), "it has no access itself")
		require.Equal(t, 404, grant(t, s, s.Root(), s.AddConnector(sub, "Mail"), low.Name))
		require.Equal(t, 404, grant(t, s, s.Root(), mail, s.AddToken(Token{Account: sub}).Name))

		s.SetSwitches(Switches{NoGrantToTokens: true})
		require.Equal(t, 400, grant(t, s, s.Root(), mail, low.Name))
		require.Equal(t, 200, grant(t, s, s.Root(), mail, s.AddToken(Token{Primary: true}).Name))
		require.Empty(t, s.Sees(low.Name))
	})
}

func TestALowTokenMaySeeConnectorsWithoutAGrant(t *testing.T) {
	for _, switches := range []Switches{{TokensInheritConnectors: true}, {AuditSeesConnectors: true}, {RightsOfCreator: true}} {
		with(t, switches, func(t *testing.T, s *Simulator) {
			s.AddConnector("", "Mail")
			require.Equal(t, []string{"Mail"}, s.Sees(create(t, s, asAudit).Name))
			login := s.AddToken(Token{Primary: true, ACL: "LimitedSupport"})
			require.Empty(t, s.Sees(s.AddToken(Token{Parent: login.Name, ACL: login.ACL}).Name))
		})
	}
}

func TestARemovedConnectorIsListedOnlyOnRequest(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		mail := s.AddConnector("", "Mail")
		s.RemoveConnector("", mail)
		require.Empty(t, connectors(t, s, s.Root(), ""))
		require.Empty(t, s.Sees(s.Root().Name))
		require.Equal(t, []listedConnector{{mail, "Mail", true, "2000-01-31T00:00:00Z"}}, connectors(t, s, s.Root(), "?all=1"))
		require.Equal(t, 404, grant(t, s, s.Root(), mail, s.Login().Name))
	})
}
