# Someone who sees everything but secrets, and changes nothing.
# Never grant read on keepit/*: reading creds/ issues a token.

path "keepit/config" {
  capabilities = ["read"]
}

path "keepit/status" {
  capabilities = ["read"]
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
