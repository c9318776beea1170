# An application or a person that uses tokens. Keep the paths that it needs.
# Vault's default policy already lets it renew a lease.

path "keepit/creds/backup-reader" {
  capabilities = ["read", "update"]
}

path "keepit/static-creds/siem" {
  capabilities = ["read"]
}

# It may revoke this role's leases, given their ids. Allowing only sync keeps a
# lease_id in the body from standing in for the one in the path.
path "sys/leases/revoke/keepit/creds/backup-reader/*" {
  capabilities       = ["update"]
  allowed_parameters = { "sync" = [] }
}

# The same for client libraries, which send the id in the body. Keep the slash
# before the star, or the role backup-reader-2 would match too.
path "sys/leases/revoke" {
  capabilities = ["update"]
  allowed_parameters = {
    "lease_id" = ["keepit/creds/backup-reader/*"]
    "sync"     = []
  }
}

# Only for Terraform and OpenTofu, whose Vault provider works with a child of the
# token that it is given. A child has no more policies than its parent. With meta,
# it could put another user's name in the audit log.
path "auth/token/create" {
  capabilities      = ["update"]
  denied_parameters = { "meta" = [] }
}
