package store

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
)

type refusingStorage struct {
	logical.InmemStorage
	err error
}

func (s *refusingStorage) Put(context.Context, *logical.StorageEntry) error { return s.err }

func TestWhatAServerWillNotStoreIsTheCallersMistake(t *testing.T) {
	for text, status := range map[string]int{
		"rpc error: relative paths not supported":                       http.StatusBadRequest,
		"put failed due to value being too large; got 2, max 1 (bytes)": http.StatusBadRequest,
		"disk full": http.StatusInternalServerError,
	} {
		err := NewRoles(&refusingStorage{err: errors.New(text)}).Put(t.Context(), &Role{Name: "a..b"})
		require.Equal(t, status, problem.StatusOf(err), err)
	}
}

func TestALogInJSONHasTheIssuerID(t *testing.T) {
	issuer := NewIssuerID(&logical.InmemStorage{})
	require.Equal(t, `"unknown"`, asJSON(t, issuer))
	id, err := issuer.Get(t.Context())
	require.NoError(t, err)
	require.Equal(t, `"`+id+`"`, asJSON(t, issuer))
}
