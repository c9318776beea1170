package keepitsim

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestADeletedAccountTakesItsTokensAndSubaccountsWithIt(t *testing.T) {
	for is404, want := range map[bool]int{false: 403, true: 404} {
		with(t, Switches{DeletedAccountIs404: is404}, func(t *testing.T, s *Simulator) {
			customer, other := s.AddSubaccount(), s.AddSubaccount()
			branch := s.AddAccount(Account{Parent: customer})
			tokens := []Token{s.AddToken(Token{Account: customer}), s.AddToken(Token{Account: branch})}
			s.DeleteAccount(customer)
			for _, token := range tokens {
				require.Equal(t, 401, whoAmI(t, s, token.Credentials()))
				require.Equal(t, want, statusOf(t, s, s.Root(), http.MethodGet, "/users/"+token.Account+"/tokens", ""))
			}
			require.Equal(t, []string{other}, get[accountList](t, s, s.Root(), "/users/"+s.AccountID()+"/users", "").IDs)
		})
	}
}

func TestOnlyAPartnersOwnAccountHasItsRole(t *testing.T) {
	with(t, Switches{PartnerRoot: true}, func(t *testing.T, s *Simulator) {
		own, customer := s.AccountID(), s.AddSubaccount()
		createIn := func(account, acl string) int {
			return statusOf(t, s, s.Root(), http.MethodPost, "/users/"+account+"/tokens/", tokenBody("<acl>"+acl+"</acl>"))
		}
		rolesIn := func(account string) []string {
			return get[struct {
				Names []string `xml:"role>name"`
			}](t, s, s.Root(), "/users/"+account+"/permissions/roles/", mediaV4).Names
		}
		require.Equal(t, PartnerParent, listed(t, s, s.Root().Name).ACL)
		require.Equal(t, []int{201, 400}, []int{createIn(own, PartnerParent), createIn(customer, PartnerParent)})
		require.Equal(t, []int{201, 201}, []int{createIn(own, lowACL), createIn(customer, lowACL)})
		require.Contains(t, rolesIn(own), PartnerParent)
		require.NotContains(t, rolesIn(customer), PartnerParent)

		s.SetSwitches(Switches{PartnerRolesOnly: true})
		require.Equal(t, []int{400, 201}, []int{createIn(own, lowACL), createIn(customer, lowACL)})
	})
}

func TestATokenInACustomersAccountMaySignInToTheProviders(t *testing.T) {
	for _, toCreator := range []bool{false, true} {
		with(t, Switches{TokensSignInToCreator: toCreator}, func(t *testing.T, s *Simulator) {
			customer := s.AddSubaccount()
			body := "<token><descr>d</descr><aname>a</aname><apass>b</apass></token>"
			require.Equal(t, 201, statusOf(t, s, s.Root(), http.MethodPost, "/users/"+customer+"/tokens/", body))
			want := customer
			if toCreator {
				want = s.AccountID()
			}
			require.Equal(t, []string{want}, get[accountList](t, s, Credentials{"a", "b"}, "/users/", "").IDs)
			require.Len(t, get[tokenList](t, s, s.Root(), "/users/"+customer+"/tokens?secondary=1", mediaV2).Tokens, 1)
		})
	}
}
