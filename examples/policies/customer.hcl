# A provider's customer, who gets tokens in their own account only. The account
# is the keepit_account in their entity's metadata, which they must not be able to write.
# Let only an id in there: Vault 1.x takes * or + for a wildcard, which opens every customer.

path "keepit/creds/customer-reader/{{identity.entity.metadata.keepit_account}}" {
  capabilities = ["read", "update"]
}

# Allowing only sync keeps a lease_id in the body from standing in for the one in the path.
path "sys/leases/revoke/keepit/creds/customer-reader/{{identity.entity.metadata.keepit_account}}/*" {
  capabilities       = ["update"]
  allowed_parameters = { "sync" = [] }
}
