# Someone who defines a team's roles, and gets no token from them.

path "keepit/roles/" {
  capabilities = ["list"]
}

# A field that is not listed is denied: allowed_acls and account_id would widen
# a role. The prefix keeps the author from editing a wider role of someone else's.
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
