# Someone who runs the mount, and gets no token from it. Writing config is as
# strong as holding the root credential, so give this to few.

path "keepit/config" {
  capabilities = ["create", "read", "update", "patch"]
}

path "keepit/config/rotate-root" {
  capabilities = ["update"]
}

path "keepit/status" {
  capabilities = ["read"]
}

path "keepit/selftest" {
  capabilities = ["update"]
}

path "keepit/tidy" {
  capabilities = ["update"]
}

path "keepit/metrics" {
  capabilities = ["read"]
}

# Reports as tables. Listing starts no tidy and no self-test.
path "keepit/status/" {
  capabilities = ["list"]
}

path "keepit/tidy/" {
  capabilities = ["list"]
}

path "keepit/selftest/" {
  capabilities = ["list"]
}

# These two ask Keepit, and change nothing there.
path "keepit/accounts/" {
  capabilities = ["list"]
}

path "keepit/unmanaged/" {
  capabilities = ["list"]
}

path "keepit/roles/*" {
  capabilities = ["list", "read"]
}

path "keepit/static-roles/*" {
  capabilities = ["list", "create", "read", "update", "patch", "delete"]
}

path "keepit/rotate-role/*" {
  capabilities = ["update"]
}

path "keepit/tokens/*" {
  capabilities = ["list", "read", "delete"]
}

# Ends many tokens at once: those of an entity, a role or an account, or all.
path "keepit/revoke-tokens" {
  capabilities = ["update"]
}

path "sys/leases/revoke-prefix/keepit/*" {
  capabilities = ["update", "sudo"]
}
