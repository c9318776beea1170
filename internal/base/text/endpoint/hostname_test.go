package endpoint

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAHostnameHasNoSchemeAndKeepsItsPort(t *testing.T) {
	for base, want := range map[URL]string{
		"https://dk-co.keepit.com": "dk-co.keepit.com", "http://127.0.0.1:8300": "127.0.0.1:8300", "https://[::1]:8443": "[::1]:8443", "": "",
	} {
		require.Equal(t, want, base.Hostname())
	}
}
