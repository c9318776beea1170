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
