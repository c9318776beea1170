package store

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestALeaseOfFormat1OpensWhole(t *testing.T) {
	lease := fixture[map[string]any](t, "lease.json")
	decoded, err := DecodeLease(lease, nil)
	require.NoError(t, err)
	require.Equal(t, "keepit_token", lease["secret_type"])
	delete(lease, "secret_type")
	require.JSONEq(t, asJSON(t, lease), asJSON(t, decoded.Encode()))
}

func TestEveryLeaseOfTheLaterReleasesOpensWhole(t *testing.T) {
	type savedLease struct {
		InternalData map[string]any `json:"internal_data"`
	}
	for _, release := range []string{"v0.2.0", "v0.3.0"} {
		files, err := filepath.Glob("../../testdata/" + release + "/mounts/*.json")
		require.NoError(t, err)
		require.NotEmpty(t, files)
		for _, file := range files {
			leases := readJSON[struct{ Leases []savedLease }](t, file).Leases
			require.NotEmpty(t, leases, file)
			for _, lease := range leases {
				decoded, err := DecodeLease(lease.InternalData, nil)
				require.NoError(t, err)
				delete(lease.InternalData, "secret_type")
				require.JSONEq(t, asJSON(t, lease.InternalData), asJSON(t, decoded), file)
			}
		}
	}
}

func TestEveryEntryOfEachReleaseOpensWhole(t *testing.T) {
	stored := fixture[map[string]json.RawMessage](t, "storage.json")
	for _, release := range []string{"v0.1.0", "v0.2.0", "v0.3.0"} {
		files, err := filepath.Glob("../../testdata/" + release + "/mounts/*.json")
		require.NoError(t, err)
		require.NotEmpty(t, files)
		for _, file := range files {
			for key, value := range readJSON[struct{ Storage map[string]json.RawMessage }](t, file).Storage {
				stored[key+" of "+file] = value
			}
		}
	}
	requireWhole[Config](t, stored, ConfigKey)
	requireWhole[issuerEntry](t, stored, IssuerKey)
	requireWhole[Role](t, stored, RolePrefix)
	requireWhole[StaticRole](t, stored, StaticRolePrefix)
	requireWhole[Record](t, stored, LedgerPrefix)
}

func asJSON(t *testing.T, value any) string {
	encoded, err := json.Marshal(value)
	require.NoError(t, err)
	return string(encoded)
}

// addedSince has, by type, the fields that no release has stored yet.
var addedSince = map[string][]string{
	"Config":     {"TeardownBegan"},
	"StaticRole": {"ACL", "CreatedAt"},
}

// requireWhole requires the entries under prefix to survive being read and
// written, and between them to set every field that a release has.
func requireWhole[T any](t *testing.T, stored map[string]json.RawMessage, prefix string) {
	t.Helper()
	var unset []string
	var values []reflect.Value
	for key, encoded := range stored {
		if strings.HasPrefix(key, prefix) {
			value, err := decode[T](key, encoded)
			require.NoError(t, err)
			again, err := json.Marshal(value)
			require.NoError(t, err)
			require.JSONEq(t, string(encoded), string(again), key)
			values = append(values, reflect.ValueOf(*value))
		}
	}
	for _, field := range reflect.VisibleFields(reflect.TypeFor[T]()) {
		isSet := false
		for _, value := range values {
			isSet = isSet || !value.FieldByIndex(field.Index).IsZero()
		}
		if !isSet && !slices.Contains(addedSince[reflect.TypeFor[T]().Name()], field.Name) {
			unset = append(unset, field.Name)
		}
	}
	require.Empty(t, unset, "no fixture under %s has these fields", prefix)
}

func readJSON[T any](t *testing.T, path string) (value T) {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(content, &value))
	return value
}

func fixture[T any](t *testing.T, name string) T {
	return readJSON[T](t, "../../testdata/format1/"+name)
}
