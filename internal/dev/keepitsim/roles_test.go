package keepitsim

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	knownNotation = `^[GODHPU]+/\w+(:[GODHPU]+/\w+)*$`
	asAudit       = "<acl>Audit</acl>"
)

func listedRoles(t *testing.T, s *Simulator) (names []string, rights map[string]string) {
	t.Helper()
	rights = map[string]string{}
	for _, role := range get[struct {
		Roles []struct {
			Name string `xml:"name"`
			ACL  string `xml:"acl"`
		} `xml:"role"`
	}](t, s, s.Root(), "/users/"+s.AccountID()+"/permissions/roles/", "application/vnd.keepit.v4+xml").Roles {
		names, rights[role.Name] = append(names, role.Name), role.ACL
	}
	return names, rights
}

func TestAnAccountHasEightRolesWithinMasterAdminsRights(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		names, rights := listedRoles(t, s)
		require.Equal(t, strings.Fields("MasterAdmin BackupAdmin ComplianceAdmin FullSupport StandardSupport LimitedSupport Audit SsoAdmin"), names)
		for _, name := range names {
			require.Regexp(t, knownNotation, rights[name])
			for held := range strings.SplitSeq(rights[name], ":") {
				letters, endpoint, _ := strings.Cut(held, "/")
				for _, letter := range letters {
					require.True(t, Token{Rights: rights["MasterAdmin"]}.has(right{string(letter), endpoint}), "%s of %s", held, name)
				}
			}
		}
		require.Regexp(t, `^G/\w+(:G/\w+)*$`, rights["Audit"])
		require.Equal(t, "Audit", s.AddToken(Token{}).ACL)
		require.Equal(t, 400, statusOf(t, s, s.Root(), http.MethodPost, "{tokens}/", tokenBody("<acl>ReadOnlySupport</acl>")))
		require.Equal(t, 500, statusOf(t, s, s.Root(), http.MethodPost, "{tokens}/", tokenBody("<acl>audit</acl>")))
	})
}

func TestRightsDecideWhatATokenMayDo(t *testing.T) {
	with(t, Switches{AuditCannotListTokens: true}, func(t *testing.T, s *Simulator) {
		s.AddRole("Lister", "G/Tokens")
		lister := create(t, s, "<acl>Lister</acl>")
		listAndCreate := func() []int {
			return []int{statusOf(t, s, lister, http.MethodGet, "{tokens}", ""), statusOf(t, s, lister, http.MethodPost, "{tokens}/", tokenBody(""))}
		}
		require.Equal(t, []int{200, 403}, listAndCreate())
		s.AddRole("Lister", "P/Tokens")
		require.Equal(t, []int{403, 201}, listAndCreate())
		s.EditToken(lister.Name, func(t *Token) { t.Rights = "GP/Tokens" })
		require.Equal(t, []int{200, 201}, listAndCreate())
		s.EditToken(lister.Name, func(t *Token) { t.ACL = "Audit" })
		require.Equal(t, []int{403, 403}, listAndCreate())
		require.Equal(t, 200, update(t, s, lister.Name, "<acl>MasterAdmin</acl>"))
		require.Equal(t, []int{200, 201}, listAndCreate())
	})
}

func TestATokenWithoutAnACLHasItsLoginsRole(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		s.EditToken(s.Login().Name, func(t *Token) { t.ACL = "BackupAdmin" })
		made, _ := s.Token(create(t, s, "").Name)
		require.Equal(t, []string{"BackupAdmin", s.RightsOf("BackupAdmin")}, []string{made.ACL, made.Rights})
	})
}

func TestAListingShowsTheRoleAndTheRightsInEffect(t *testing.T) {
	low := New(Options{}).RightsOf("Audit")
	for _, c := range []struct {
		switches  Switches
		acl, eacl string
	}{
		{Switches{}, "Audit", low},
		{Switches{ListACLSuffix: true}, "Audit:more", low},
		{Switches{RightsOfCreator: true}, "Audit", adminRights},
		{Switches{IgnoreACL: true}, "MasterAdmin", adminRights},
		{Switches{ListHidesEACL: true}, "Audit", ""},
		{Switches{ListHidesACL: true}, "", ""},
	} {
		with(t, c.switches, func(t *testing.T, s *Simulator) {
			token := listed(t, s, create(t, s, asAudit).Name)
			require.Equal(t, []string{c.acl, c.eacl}, []string{token.ACL, token.EACL}, "%+v", c.switches)
		})
	}
}

func TestASuffixedACLIsNotTakenBack(t *testing.T) {
	with(t, Switches{ListACLSuffix: true}, func(t *testing.T, s *Simulator) {
		acl := element("acl", listed(t, s, s.Root().Name).ACL)
		require.Equal(t, 400, statusOf(t, s, s.Root(), http.MethodPost, "{tokens}/", tokenBody(acl)))
		require.Equal(t, 400, update(t, s, s.Root().Name, acl))
	})
}

func TestAnOddEACLStillFollowsTheRights(t *testing.T) {
	with(t, Switches{OddEACL: true}, func(t *testing.T, s *Simulator) {
		root := listed(t, s, s.Root().Name).EACL
		require.NotRegexp(t, knownNotation, root)
		require.NotEqual(t, root, listed(t, s, create(t, s, asAudit).Name).EACL)
		require.Equal(t, root, listed(t, s, s.AddToken(Token{Rights: adminRights}).Name).EACL)
	})
}

func TestTheListOfRolesMayHideOrGarbleRights(t *testing.T) {
	for want, switches := range map[string]Switches{`^$`: {RoleListHidesRights: true}, `^mask=\w+$`: {OddRoleRights: true}} {
		with(t, switches, func(t *testing.T, s *Simulator) {
			names, rights := listedRoles(t, s)
			require.Len(t, names, 8)
			require.Regexp(t, want, rights["Audit"])
		})
	}
}
