package route

import "slices"

// foreignField is a setting that Vault's own engines, or Keepit's API, have under other names.
type foreignField struct {
	names []string
	// ours is this engine's name for it, if it has one.
	ours string
	// otherwise is the advice on a route that does not have ours.
	otherwise string
}

var foreignFields = []foreignField{
	{
		names: []string{
			"ttl", "default_ttl", "default_lease_ttl", "default_sts_ttl", "token_ttl", "token_default_ttl", "lease",
		},
		ours:      "ttl",
		otherwise: "a lease's length is ttl under roles/, and a static role has rotation_period",
	},
	{
		names: []string{
			"max_ttl", "max_lease_ttl", "max_sts_ttl", "token_max_ttl", "lease_max",
			"explicit_max_ttl", "token_explicit_max_ttl",
		},
		ours:      "max_ttl",
		otherwise: "a lease's limit is max_ttl under roles/, and a request can ask for a shorter lifetime",
	},
	{names: []string{"description", "display_name", "comment", "notes", "remarks"}, ours: "descr"},
	{names: []string{"not_after", "expires_at", "expiration", "expiry"}, ours: "expires"},
	{names: []string{"num_uses", "token_num_uses", "secret_id_num_uses"}, ours: "singleuse"},
	{
		names: []string{
			"policy", "policies", "token_policies", "consul_policies", "policy_arns", "policy_document", "role_arns",
			"azure_roles", "kubernetes_role_name", "bindings", "scopes", "token_scopes", "permissions",
			"creation_statements",
		},
		ours: "acl",
	},
	{names: []string{"credential_type"}, ours: "credential_mode"},
	{
		names:     []string{"username_template", "name_template"},
		ours:      "username_template",
		otherwise: "username_template is set under roles/",
	},
	{names: []string{"length", "password_length"}, ours: "password_policy"},
	{names: []string{"organization", "project", "tenant_id", "subscription_id"}, ours: "account_id"},
	{
		names: []string{
			"url", "address", "endpoint", "base_url", "connection_url", "connection_uri", "kubernetes_host", "region",
		},
		ours: "host",
	},
	{names: []string{"user", "binddn", "dn", "access_key", "client_id", "public_key", "aname"}, ours: "username"},
	{
		names: []string{
			"token", "bindpass", "secret_key", "client_secret", "private_key", "self_managed_password", "apass",
		},
		ours: "password",
	},
	{names: []string{"certificate", "tls_ca", "kubernetes_ca_cert", "ca_pem", "pem_bundle"}, ours: "ca_cert"},
	{
		names:     []string{"insecure_tls", "insecure", "tls_skip_verify", "skip_verify"},
		otherwise: "TLS is always verified, and ca_cert on config trusts another certificate authority",
	},
	{names: []string{"timeout", "connection_timeout", "connect_timeout"}, ours: "request_timeout"},
	{names: []string{"max_open_connections", "max_idle_connections"}, ours: "max_connections"},
	{
		names:     []string{"skip_static_role_import_rotation"},
		ours:      "skip_import_rotation",
		otherwise: "skip_import_rotation is set on each static role",
	},
	{
		names:     []string{"db_name", "plugin_name", "allowed_roles"},
		otherwise: "a mount has one connection to Keepit, in config, which all of its roles use",
	},
	{
		names: []string{
			"revocation_statements", "rollback_statements", "renew_statements", "rotation_statements",
			"root_rotation_statements",
		},
		otherwise: "the engine calls Keepit's API itself, and takes no statements",
	},
}

// findForeignField returns the zero value for a name that is not in the table. typed has been through bare.
func findForeignField(typed string) foreignField {
	for _, field := range foreignFields {
		if slices.ContainsFunc(field.names, func(name string) bool { return bare(name) == typed }) {
			return field
		}
	}
	return foreignField{}
}

// envelopeFields surround data in a server's response, as vault read -format=json prints it.
var envelopeFields = []string{
	"auth", "lease_duration", "lease_id", "mount_type", "renewable", "request_id", "warnings", "wrap_info",
}

const envelopeAdvice = "the fields go at the top level, and this looks like a whole response; " +
	"to get only the fields, use vault read -format=json -field=data"

// isEnvelope reports whether a request's body has its fields inside data, as a response has.
func isEnvelope(body map[string]any) bool {
	_, nested := body["data"].(map[string]any)
	return nested
}
