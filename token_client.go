package keepit

import (
	"net/http"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// dialler returns what builds the mount's way to Keepit from its config.
func dialler(roundTripper func(caCert string) http.RoundTripper) func(*store.Config) *keepitapi.Transport {
	return func(cfg *store.Config) *keepitapi.Transport {
		return keepitapi.NewTransport(keepitapi.Settings{
			BaseURL: string(cfg.Host), UserAgent: "vault-plugin-secrets-keepit/" + Version,
			HTTP: roundTripper(cfg.CACert), Timeout: cfg.Timeout(), PerSecond: cfg.RateLimit,
		})
	}
}
