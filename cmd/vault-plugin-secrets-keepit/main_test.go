package main

import (
	"testing"

	"github.com/hashicorp/vault/sdk/plugin"
	"github.com/stretchr/testify/require"
)

func TestOnlyTheServersCookieMakesThePluginServe(t *testing.T) {
	for value, want := range map[string]bool{"": false, "1": false, plugin.HandshakeConfig.MagicCookieValue: true} {
		t.Setenv(plugin.HandshakeConfig.MagicCookieKey, value)
		require.Equal(t, want, startedByServer())
	}
}

func TestByHandOnlyAKnownCommandSucceeds(t *testing.T) {
	require.Equal(t, 2, runByHand(nil))
	require.Equal(t, 2, runByHand([]string{"config.json"}))
	require.Equal(t, 0, runByHand([]string{"--version"}))
}
