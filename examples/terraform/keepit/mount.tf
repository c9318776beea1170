resource "vault_mount" "this" {
  path           = var.path
  type           = "vault-plugin-secrets-keepit"
  plugin_version = var.plugin_version
  seal_wrap      = var.seal_wrap

  lifecycle {
    # The provider replaces a mount to change one of the first three, which ends
    # every lease. It would clear the others on a mount that was imported.
    ignore_changes = [
      seal_wrap, local, external_entropy_access,
      allowed_managed_keys, allowed_response_headers, delegated_auth_accessors, description,
      identity_token_key, listing_visibility, options, passthrough_request_headers,
    ]

    postcondition {
      condition     = var.seal_wrap == null || self.seal_wrap == var.seal_wrap
      error_message = "The mount exists with seal_wrap = ${self.seal_wrap}, and only a new mount can have another value. Leave seal_wrap out to keep the mount."
    }

    precondition {
      condition     = var.username != null || var.settings != null
      error_message = "Without credentials, the module takes over a mount that is configured, and would reset all of its settings. Give settings; scripts/terraform-input.sh prints the present ones."
    }

    precondition {
      condition     = length(local.unknown_periods) == 0
      error_message = "The module cannot read ${join(", ", local.unknown_periods)}. Write a period like 30d, 1h30m, PT1H, P1M or 3600 (seconds)."
    }
  }
}

locals {
  credential_fields = {
    host       = var.host
    username   = var.username
    password   = var.password
    ca_cert    = var.ca_cert
    account_id = var.account_id
  }

  # Without credentials, an empty ca_cert or account_id must not unset what the mount has.
  credentials = jsonencode({
    for field, value in local.credential_fields : field => value
    if value != null && (var.username != null || value != "")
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
