# One mount with a role and a static role. The provider reads VAULT_ADDR and VAULT_TOKEN.

module "keepit" {
  source = "./keepit"

  plugin_version = var.plugin_version
  seal_wrap      = true
  host           = var.host
  username       = var.username
  password       = var.password
  ca_cert        = var.ca_cert

  settings = { rotation_period = "30d" }

  roles = {
    backup-reader = { acl = "Audit", ttl = "1h", lifetime = "24h" }
  }

  # Applying this changes the password of the API token that it names.
  static_roles = {
    siem = { username = "siem@example.com", rotation_period = "7d" }
  }
}

output "policies" {
  value = module.keepit.policies
}
