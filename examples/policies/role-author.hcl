# Someone who defines a team's roles, and gets no token from them.

path "keepit/roles/" {
  capabilities = ["list"]
}

# A field that is not listed is denied: allowed_acls, account_id,
# allowed_account_ids and connectors would each widen a role. The prefix keeps the
# author from editing a wider role of someone else's, so give no such role this prefix.
path "keepit/roles/team-*" {
  capabilities = ["create", "read", "update", "patch", "delete"]
  allowed_parameters = {
    "acl"        = ["Audit", "LimitedSupport"]
    "ttl"        = []
    "max_ttl"    = []
    "lifetime"   = []
    "expires"    = []
    "singleuse"  = []
    "descr"      = []
    "max_tokens" = []
  }
}
