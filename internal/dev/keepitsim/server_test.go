package keepitsim

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAServersKeyIsRSAOnlyWhenAsked(t *testing.T) {
	for want, useRSA := range map[x509.PublicKeyAlgorithm]bool{x509.ECDSA: false, x509.RSA: true} {
		s := New(Options{})
		server, err := s.ServeWith(ServeOptions{RSA: useRSA})
		require.NoError(t, err)
		t.Cleanup(server.Close)

		block, _ := pem.Decode([]byte(server.CACert))
		certificate, err := x509.ParseCertificate(block.Bytes)
		require.NoError(t, err)
		require.Equal(t, want, certificate.PublicKeyAlgorithm)
		status, _, err := server.SignIn(s.Root())
		require.NoError(t, err)
		require.Equal(t, http.StatusOK, status)
	}
}

func TestAServerSpeaksHTTP2OnlyWhenAskedAndSharesItsListener(t *testing.T) {
	for want, http2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		t.Run(want, func(t *testing.T) {
			s := New(Options{Switches: Switches{ClockAhead: 24 * time.Hour}})
			seen := make(chan string, 1)
			s.Observe(func(call Call) { seen <- call.Proto })
			front := http.NewServeMux()
			front.Handle("/", s)
			front.HandleFunc("/api/", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
			server, err := s.ServeWith(ServeOptions{HTTP2: http2, Front: front})
			require.NoError(t, err)
			defer server.Close()

			trusted := x509.NewCertPool()
			require.True(t, trusted.AppendCertsFromPEM([]byte(server.CACert)))
			client := &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{RootCAs: trusted}}}
			fetch := func(path string, status int) time.Time {
				resp, err := client.Get(server.URL + path)
				require.NoError(t, err)
				require.NoError(t, resp.Body.Close())
				require.Equal(t, []any{want, status}, []any{resp.Proto, resp.StatusCode})
				date, err := http.ParseTime(resp.Header.Get("Date"))
				require.NoError(t, err)
				return date
			}
			fetch("/api/x", http.StatusNoContent)
			require.WithinDuration(t, time.Now().Add(24*time.Hour), fetch("/users/", http.StatusUnauthorized), time.Hour)
			require.Equal(t, want, <-seen)
		})
	}
}
