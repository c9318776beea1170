# Uses a Keepit token in a run, and keeps its password out of the plan and the state.
# The provider reads VAULT_ADDR and VAULT_TOKEN.

terraform {
  required_version = ">= 1.11"

  required_providers {
    vault = {
      source  = "hashicorp/vault"
      version = "~> 5.9"
    }
  }
}

ephemeral "vault_generic_secret" "keepit" {
  path = "keepit/creds/backup-reader"
}

locals {
  keepit = ephemeral.vault_generic_secret.keepit.data
}

# An ephemeral value can go to a provisioner, a provider's settings or a write-only argument.
resource "terraform_data" "who_am_i" {
  provisioner "local-exec" {
    # The header goes through standard input, so the password is in no process list.
    command = <<-EOT
      printf 'Authorization: Basic %s' "$KEEPIT_BASIC" |
        curl --silent --show-error --fail --header @- --output account.xml "$KEEPIT_URL/users/"
    EOT

    environment = {
      KEEPIT_BASIC = base64encode("${local.keepit.username}:${local.keepit.password}")
      KEEPIT_URL   = local.keepit.url
    }
  }
}
