# As agent.hcl, for the static role "siem":
#   vault agent -config=static.hcl

auto_auth {
  method "approle" {
    config = {
      role_id_file_path                   = "role-id"
      secret_id_file_path                 = "secret-id"
      remove_secret_id_file_after_reading = false
    }
  }
}

template {
  source               = "static.json.ctmpl"
  destination          = "keepit.json"
  perms                = "0600"
  error_on_missing_key = true
}
