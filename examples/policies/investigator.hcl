# Someone who runs scripts/who-had-token.sh on the logs of the audit device "file".
# They can test a guess at any value that this device has hashed, so give this to few.

path "sys/audit-hash/file" {
  capabilities = ["update"]
}

# With these it checks that the device wrote the logs, and names an account that no path does.
path "keepit/config" {
  capabilities = ["read"]
}

path "keepit/roles/*" {
  capabilities = ["read"]
}

path "keepit/static-roles/*" {
  capabilities = ["read"]
}
