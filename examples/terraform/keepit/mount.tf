resource "vault_mount" "this" {
  path           = var.path
  type           = "vault-plugin-secrets-keepit"
  plugin_version = var.plugin_version

  lifecycle {
    precondition {
      condition     = length(local.unknown_periods) == 0
      error_message = "The module cannot read ${join(", ", local.unknown_periods)}. Write a period like 30d, 1h30m, PT1H, P1M or 3600 (seconds)."
    }
  }
}

locals {
  credentials = jsonencode({
    host       = var.host
    username   = var.username
    password   = var.password
    ca_cert    = var.ca_cert
    account_id = var.account_id
  })
}

# Neither resource deletes the config. Disabling the mount revokes the leases,
# for which the engine needs it, and then removes it with all else.

# This part is never read, as a rotation changes the username.
resource "vault_generic_endpoint" "credentials" {
  path           = "${vault_mount.this.path}/config"
  data_json      = local.credentials
  disable_read   = true
  disable_delete = true

  # The provider records an update even if it fails, and without a read nothing
  # would correct that. A failed replacement is tried again.
  lifecycle {
    replace_triggered_by = [terraform_data.credentials]
  }
}

resource "terraform_data" "credentials" {
  triggers_replace = [vault_mount.this.accessor, sha256(local.credentials)]
}

resource "vault_generic_endpoint" "settings" {
  path                 = vault_generic_endpoint.credentials.path
  data_json            = jsonencode(local.fields.config.settings)
  ignore_absent_fields = true
  disable_delete       = true

  lifecycle {
    postcondition {
      condition     = jsondecode(self.data_json) == jsondecode(jsonencode(local.fields.config.settings))
      error_message = "A setting ${local.respelt} ${self.path}"
    }
  }
}
