# Someone who sees everything but secrets, and changes nothing. They can run
# scripts/access-review.sh.
# Never grant read on keepit/*: reading creds/ issues a token.

path "keepit/config" {
  capabilities = ["read"]
}

path "keepit/status" {
  capabilities = ["read"]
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
  capabilities = ["list", "read"]
}

path "keepit/tokens/*" {
  capabilities = ["list", "read"]
}
