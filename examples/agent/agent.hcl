# Run from a folder that has these templates and the files role-id and secret-id:
#   vault agent -config=agent.hcl
# The server's address comes from VAULT_ADDR. Keep the templates that you need.

auto_auth {
  method "approle" {
    config = {
      role_id_file_path                   = "role-id"
      secret_id_file_path                 = "secret-id"
      remove_secret_id_file_after_reading = false
    }
  }
}

# Otherwise Agent starts again after any failure, such as a file that it cannot
# write, and makes another token each time.
template_config {
  exit_on_retry_failure = true
}

# Templates that read the same path share one token.
template {
  source               = "keepit.env.ctmpl"
  destination          = "keepit.env"
  perms                = "0600"
  error_on_missing_key = true

  # For an application that reads its credentials only when it starts:
  # exec { command = ["systemctl", "restart", "my-app"] }
}

template {
  source               = "keepit.json.ctmpl"
  destination          = "keepit.json"
  perms                = "0600"
  error_on_missing_key = true
}
