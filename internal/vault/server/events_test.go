package server

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"vault-plugin-secrets-keepit/internal/store"
)

func TestTokenEventsAreSentUnlessTheVersionShowsThatNobodyCanSubscribe(t *testing.T) {
	built := timestamppb.Now()
	for name, c := range map[string]struct {
		env  *logical.PluginEnvironment
		sent bool
	}{
		"no answer":          {nil, true},
		"an odd version":     {&logical.PluginEnvironment{VaultVersion: "nightly"}, true},
		"Vault 1.14":         {&logical.PluginEnvironment{VaultVersion: "1.14.7"}, true},
		"Vault 1.15":         {&logical.PluginEnvironment{VaultVersion: "1.15.6"}, true},
		"Vault 1.16":         {&logical.PluginEnvironment{VaultVersion: "1.16.0"}, false},
		"Vault 2":            {&logical.PluginEnvironment{VaultVersion: "2.0.1", VaultBuildDate: built}, false},
		"Vault Enterprise 1": {&logical.PluginEnvironment{VaultVersion: "1.21.4", VaultVersionMetadata: "ent.hsm"}, true},
		"Vault Enterprise 2": {&logical.PluginEnvironment{VaultVersion: "2.0.1", VaultVersionMetadata: "ent", VaultBuildDate: built}, true},
		"OpenBao":            {&logical.PluginEnvironment{VaultVersion: "2.6.2"}, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			sender := logical.NewMockEventSender()
			events := NewEvents(sender, func(context.Context) bool { return false }, hclog.NewNullLogger())
			events.LearnServer(t.Context(), &logical.StaticSystemView{PluginEnvironment: c.env})

			events.Announce(t.Context(), "role-write", "roles/r", "roles/r")
			events.AnnounceEnd(t.Context(), &store.Record{Role: "r"})
			events.AnnounceIssue(t.Context(), &store.Record{Role: "r"})
			synctest.Wait()
			require.Len(t, sender.Events, map[bool]int{true: 3, false: 1}[c.sent], name)
		})
	}
}
