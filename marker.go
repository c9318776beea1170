package keepit

import (
	"context"
	"crypto/rand"
	"regexp"
	"strings"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"
)

const (
	issuerIDLength = 8
	tokenIDLength  = 14
)

var (
	markerShape  = regexp.MustCompile(`^vault:([a-z2-7]{8}):([a-z2-7]{14})(?: |$)`)
	tokenIDShape = regexp.MustCompile(`^[a-z2-7]{14}$`)
)

// marker starts the description of every token that the engine creates. It
// comes first, so that it survives if Keepit shortens descriptions.
type marker struct {
	issuer  string
	tokenID string
}

func (m marker) String() string { return "vault:" + m.issuer + ":" + m.tokenID }

// markerIn returns the marker that starts descr, or the zero marker.
func markerIn(descr string) marker {
	if m := markerShape.FindStringSubmatch(descr); m != nil {
		return marker{m[1], m[2]}
	}
	return marker{}
}

func newTokenID() string { return strings.ToLower(rand.Text()[:tokenIDLength]) }

// issuerStore holds the mount's issuer id, and makes it on first use.
type issuerStore struct {
	storage logical.Storage

	mu     sync.Mutex
	cached string
}

func (s *issuerStore) id(ctx context.Context) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cached != "" {
		return s.cached, nil
	}
	stored, err := load[issuer](ctx, s.storage, issuerKey)
	if err != nil {
		return "", err
	}
	if stored == nil {
		stored = &issuer{ID: strings.ToLower(rand.Text()[:issuerIDLength])}
		if err := store(ctx, s.storage, issuerKey, stored); err != nil {
			return "", err
		}
	}
	s.cached = stored.ID
	return s.cached, nil
}

func (s *issuerStore) invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cached = ""
}
