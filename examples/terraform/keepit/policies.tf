locals {
  policy_prefix = lower(replace(vault_mount.this.path, "/", "-"))
}

resource "vault_policy" "role" {
  for_each   = local.fields.roles
  depends_on = [vault_generic_endpoint.role]

  name = "${local.policy_prefix}-creds-${lower(each.key)}"
  policy = templatefile("${path.module}/consumer.hcl.tftpl", {
    creds         = "${vault_mount.this.path}/creds/${each.key}"
    many_accounts = length(each.value.allowed_account_ids) > 0
  })
}

resource "vault_policy" "static_role" {
  for_each   = local.fields.static_roles
  depends_on = [vault_generic_endpoint.static_role]

  name   = "${local.policy_prefix}-static-creds-${lower(each.key)}"
  policy = <<-EOT
    path "${vault_mount.this.path}/static-creds/${each.key}" {
      capabilities = ["read"]
    }
  EOT
}
