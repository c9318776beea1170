package store

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzLease requires that a lease which opens names a record inside the ledger, and is written back whole.
func FuzzLease(f *testing.F) {
	const start = `{"format":1,"role":"reader","token_id":"abcdefghijklmn"`
	f.Add(start+`}`, "name", "2027-01-01T00:00:00Z")
	f.Add(start+`,"ttl":"PT1H","url":"https://keepit.test","account_id":"a-1","username":"n","ended_by":"2027-01-01T00:00:00.5+01:00"}`, "", "")
	f.Add(`{"format":1,"role":"../config","token_id":"abcdefghijklmn"}`, "", "")
	f.Fuzz(func(t *testing.T, kept, username, expires string) {
		var internal map[string]any
		if json.Unmarshal([]byte(kept), &internal) != nil {
			return
		}
		lease, err := DecodeLease(internal, map[string]any{"username": username, "expires_at": expires})
		if err != nil {
			require.ErrorIs(t, err, ErrUnreadable)
			return
		}
		require.Regexp(t, `^ledger/\w[^/]*/\w+$`, recordKey(lease.Role, lease.TokenID))
		if again, err := DecodeLease(lease.Encode(), nil); lease.EndedBy.UTC().Year() <= 9999 {
			require.NoError(t, err)
			require.JSONEq(t, asJSON(t, lease.Encode()), asJSON(t, again.Encode()))
		}
	})
}
