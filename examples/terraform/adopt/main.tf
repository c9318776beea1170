# Takes over a mount that was set up by hand. The variables come from
# keepit.auto.tfvars.json, which scripts/terraform-input.sh prints.

terraform {
  required_version = ">= 1.6"
}

import {
  to = module.keepit.vault_mount.this
  id = var.path
}

module "keepit" {
  source = "../keepit"

  path         = var.path
  settings     = var.settings
  roles        = var.roles
  static_roles = var.static_roles
}

# None of these has a default, as an apply resets whatever the input leaves out.

variable "path" {
  type = string
}

variable "settings" {
  type = any
}

variable "roles" {
  type = any
}

variable "static_roles" {
  type = any
}

output "policies" {
  value = module.keepit.policies
}
