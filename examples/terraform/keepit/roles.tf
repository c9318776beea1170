resource "vault_generic_endpoint" "role" {
  for_each   = local.fields.roles
  depends_on = [vault_generic_endpoint.settings]

  path                 = "${vault_mount.this.path}/roles/${each.key}"
  data_json            = jsonencode(each.value)
  ignore_absent_fields = true

  lifecycle {
    postcondition {
      condition     = jsondecode(self.data_json) == jsondecode(jsonencode(each.value))
      error_message = "A field ${local.respelt} ${self.path}"
    }
  }
}

resource "vault_generic_endpoint" "static_role" {
  for_each   = local.fields.static_roles
  depends_on = [vault_generic_endpoint.settings]

  path = "${vault_mount.this.path}/static-roles/${each.key}"
  data_json = jsonencode(merge(each.value, {
    skip_import_rotation = contains(keys(var.static_role_passwords), each.key) || lookup(each.value, "skip_import_rotation", false)
    password             = lookup(var.static_role_passwords, each.key, "")
  }))
  ignore_absent_fields = true

  lifecycle {
    replace_triggered_by = [terraform_data.static_token[each.key]]

    postcondition {
      condition     = alltrue([for field, value in each.value : jsondecode(self.data_json)[field] == value])
      error_message = "A field ${local.respelt} ${self.path}"
    }
  }
}

# A static role cannot be moved to another token.
resource "terraform_data" "static_token" {
  for_each = local.fields.static_roles

  triggers_replace = [each.value.username, lookup(each.value, "account_id", "")]
}
