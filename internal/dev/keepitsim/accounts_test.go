package keepitsim

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

type listedAccount struct {
	ID       string `xml:"id"`
	Parent   string `xml:"parent_id"`
	Email    string `xml:"email"`
	FullName string `xml:"full_name"`
	Company  string `xml:"company_name"`
}

type accountList struct {
	IDs   []string        `xml:"id"`
	Users []listedAccount `xml:"user"`
}

func TestAnAccountListsItsDirectChildrenInTheVersionAskedFor(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		child := s.AddAccount(Account{Email: "a@example.com", FullName: "A", Company: "A & B"})
		grandchild := s.AddAccount(Account{Parent: child})
		path := "/users/" + s.AccountID() + "/users"
		require.Equal(t, accountList{Users: []listedAccount{{child, s.AccountID(), "a@example.com", "A", "A & B"}}}, get[accountList](t, s, s.Root(), path, mediaV1))
		require.Equal(t, accountList{IDs: []string{child}}, get[accountList](t, s, s.Root(), path, ""))
		require.Equal(t, accountList{IDs: []string{grandchild}}, get[accountList](t, s, s.Root(), "/users/"+child+"/users", mediaXML))
		require.Equal(t, 3, s.Calls(OpAccounts))

		require.Equal(t, 403, statusOf(t, s, s.AddToken(Token{}).Credentials(), http.MethodGet, path, ""))
		s.SetSwitches(Switches{NoSubaccountList: true})
		require.Equal(t, 403, statusOf(t, s, s.Root(), http.MethodGet, path, ""))
		require.PanicsWithValue(t, `keepitsim: there is no account "x"`, func() { s.AddAccount(Account{Parent: "x"}) })
	})
}

func TestATokenReachesItsAccountAndItsDescendantsOnly(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		child, sibling := s.AddSubaccount(), s.AddSubaccount()
		grandchild := s.AddAccount(Account{Parent: child})
		require.Less(t, len(grandchild), len(child), "some ids have a shorter group")
		admin := s.AddToken(Token{Account: child, ACL: adminACL}).Credentials()
		for account, want := range map[string]int{child: 201, grandchild: 201, sibling: 403, s.AccountID(): 403, "unknown": 403} {
			require.Equal(t, want, statusOf(t, s, admin, http.MethodPost, "/users/"+account+"/tokens/", tokenBody("")))
		}
		require.Len(t, get[tokenList](t, s, s.Root(), "/users/"+grandchild+"/tokens?secondary=1", mediaV2).Tokens, 1)
		require.Equal(t, 404, remove(t, s, admin.Name), "it is in another account")

		s.EditToken(admin.Name, func(t *Token) { t.Account = s.AccountID() })
		require.Equal(t, admin.Name, listed(t, s, admin.Name).Name)
		require.Len(t, get[tokenList](t, s, s.Root(), "/users/"+child+"/tokens?secondary=1", mediaV2).Tokens, 1)
	})
}

func TestTheSamplesThatArePrintedExist(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		text := s.AddSamples()
		children := get[accountList](t, s, s.Root(), "/users/"+s.AccountID()+"/users", "").IDs
		nested := get[accountList](t, s, s.Root(), "/users/"+children[1]+"/users", "").IDs
		siem, _ := s.Token("siem@example.com")
		require.True(t, s.Accepts(siem.Credentials()))
		for _, want := range []string{children[0], children[1], nested[0], siem.Password, s.Login().Password, s.Sees(s.Root().Name)[0]} {
			require.Contains(t, text, want)
		}
	})
}

// BenchmarkListing shows that one account's listing costs the same beside any number of others.
func BenchmarkListing(b *testing.B) {
	for _, accounts := range []int{1, 5000} {
		b.Run(fmt.Sprint(accounts, " accounts of 20 tokens"), func(b *testing.B) {
			s, account := New(Options{}), ""
			for range accounts {
				account = s.AddSubaccount()
				for range 20 {
					s.AddToken(Token{Account: account, Lifetime: "PT8H"})
				}
			}
			for b.Loop() {
				status, _ := ask(b, s, s.Root(), http.MethodGet, "/users/"+account+"/tokens?secondary=1", mediaV2, "")
				require.Equal(b, http.StatusOK, status)
			}
		})
	}
}
