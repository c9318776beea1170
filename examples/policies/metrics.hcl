# Prometheus. It sees counts and the names of roles, and no token or account.

path "keepit/metrics" {
  capabilities = ["read"]
}
