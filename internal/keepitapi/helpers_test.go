package keepitapi

import (
	"encoding/pem"
	"net/http/httptest"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const (
	testHost       = "https://keepit.test"
	maxConnections = 64
	defaultTimeout = 30 * time.Second
)

type switches = keepitsim.Switches

func someCertificate() string {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
}

func together(n int, client func(i int)) {
	var clients sync.WaitGroup
	for i := range n {
		clients.Go(func() { client(i) })
	}
	clients.Wait()
}
