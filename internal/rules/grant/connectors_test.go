package grant

import (
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestConnectorsWithAnACLWhoseAccessIsFixedGetAWarning(t *testing.T) {
	mail := []string{"Mail"}
	for role, warnings := range map[*store.Role]int{
		{ACL: "Audit"}: 0,
		{ACL: "LimitedSupport", Connectors: mail}: 0,
		{ACL: "Audit", Connectors: mail}:          1,
		{ACL: "LimitedSupport", AllowedACLs: []string{"SsoAdmin", "MasterAdmin", "ComplianceAdmin"}, Connectors: mail}: 3,
	} {
		var w problem.Warnings
		WarnOfFixedAccess(role, &w)
		require.Len(t, w, warnings, "%+v", role)
	}
}
