package keepit

import (
	"net/http"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
)

// RoundTripper returns a way to Keepit that trusts caCert and opens at most that many connections.
type RoundTripper func(caCert string, connections int) http.RoundTripper

// dialler returns what builds the mount's way to Keepit from its config. On a
// copy of the mount that way is closed, so that no caller can reach Keepit.
func dialler(roundTripper RoundTripper, counters *metrics.Mount, site string) connection.Dialler {
	return func(cfg *store.Config) *keepitapi.Transport {
		return keepitapi.NewTransport(keepitapi.Settings{
			BaseURL:   string(cfg.Host),
			UserAgent: "vault-plugin-secrets-keepit/" + Version,
			Account:   cfg.AccountID,
			Closed:    cfg.CheckSite(site),
			HTTP:      roundTripper(cfg.CACert, cfg.MaxConnections),
			Timeout:   cfg.Timeout(),
			PerSecond: cfg.RateLimit,
			Observe:   counters.Called,
		})
	}
}
