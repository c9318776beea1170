# An application or a person that uses tokens. Keep the paths that it needs.
# Vault's default policy already lets it renew a lease.

path "keepit/creds/backup-reader" {
  capabilities = ["read", "update"]
}

path "keepit/static-creds/siem" {
  capabilities = ["read"]
}

# It may revoke this role's leases, given their ids, and no others. The CLI
# sends the id in the body, and a lease_id there would replace one in the path.
path "sys/leases/revoke" {
  capabilities        = ["update"]
  required_parameters = ["lease_id"]
  allowed_parameters = {
    "lease_id" = ["keepit/creds/backup-reader/*"]
    "sync"     = []
  }
}
