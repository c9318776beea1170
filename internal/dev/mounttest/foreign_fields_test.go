package mounttest

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnotherEnginesFieldIsRefusedWithOurName(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		before := w.snapshot()
		for path, advice := range map[string]map[string]string{
			"roles/reader": {
				"default_ttl": `did you mean "ttl"?`, "Default-Lease-TTL": `did you mean "ttl"?`, "token_max_ttl": `did you mean "max_ttl"?`,
				"description": `did you mean "descr"?`, "policies": `did you mean "acl"?`, "num_uses": `did you mean "singleuse"?`,
				"name_template": `did you mean "username_template"?`, "db_name": "one connection to Keepit", "url": "the fields are",
			},
			"config": {
				"url": `did you mean "host"?`, "region": `did you mean "host"?`, "binddn": `did you mean "username"?`,
				"bindpass": `did you mean "password"?`, "certificate": `did you mean "ca_cert"?`, "insecure_tls": "ca_cert on config",
				"ttl": "ttl under roles/", "max_open_connections": `did you mean "max_connections"?`,
			},
			"static-roles/s": {"dn": `did you mean "username"?`, "default_ttl": "rotation_period", "rotation_statements": "takes no statements"},
			readerPath:       {"description": `did you mean "descr"?`, "max_ttl": "shorter lifetime"},
		} {
			for field, want := range advice {
				w.refused(w.tryWrite(path, data{field: "1"}), http.StatusBadRequest, `unknown field "`+field+`": `, want)
			}
		}
		require.Equal(w.t, before, w.snapshot())
	})
}

func TestAWholeResponseSentBackPointsToItsData(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for _, path := range []string{"roles/reader", "config"} {
			fields := w.read(path).data
			r := w.tryWrite(path, data{
				"request_id": "1", "lease_id": "", "lease_duration": 0, "renewable": false, "warnings": nil, "mount_type": "keepit",
				"data": fields,
			})
			w.refused(r, http.StatusBadRequest, "-field=data")
			require.NotContains(w.t, r.err, "lease_id", "the one cause is given once")
			w.write(path, fields)
		}
	})
}
