package grant

import (
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

func TestAThrowawayGetsTheAccountsLowestRole(t *testing.T) {
	role := func(name, rights string) keepitapi.Role {
		return keepitapi.Role{Name: name, Rights: keepitapi.ParseRights(rights)}
	}
	custom := []keepitapi.Role{role("Unlisted", ""), role("Boss", "GODHPU/Tokens"), role("Viewer", "G/User")}
	require.Equal(t, "Viewer", ListedACLs(custom).Lowest())
	require.Equal(t, "ReadOnlySupport", ListedACLs(append(custom, role("LimitedSupport", ""), role("ReadOnlySupport", ""))).Lowest())
}

func TestAProvidersListStandsForItsCustomersRolesToo(t *testing.T) {
	provider := ListedACLs([]keepitapi.Role{{Name: "PartnerParent"}, {Name: "MSPSupport"}, {Name: "ReadOnlyMSPPartner"}})
	require.Equal(t, "ReadOnlyMSPPartner", provider.Lowest(), "a throwaway token is made in the account that was listed")

	spelt, err := provider.WithCustomers().Spell("limited support")
	require.NoError(t, err)
	require.Equal(t, "LimitedSupport", spelt)
	_, err = provider.WithCustomers().Spell("LimitedSuport")
	require.ErrorContains(t, err, "no role")
	_, err = provider.Spell("LimitedSupport")
	require.ErrorContains(t, err, "no role", "the provider's own account lacks it")
	_, err = ListedACLs([]keepitapi.Role{{Name: "Audit"}}).WithCustomers().Spell("LimitedSupport")
	require.ErrorContains(t, err, "no role", "it is no provider")
}
