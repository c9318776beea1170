# Runs a program with a token in its environment, and restarts it with the next
# token. Nothing is written to disk. Run it as agent.hcl is run:
#   vault agent -config=supervisor.hcl

auto_auth {
  method "approle" {
    config = {
      role_id_file_path                   = "role-id"
      secret_id_file_path                 = "secret-id"
      remove_secret_id_file_after_reading = false
    }
  }
}

# Otherwise Agent starts again after any failure, such as a template's, and
# makes another token each time.
template_config {
  exit_on_retry_failure = true
}

# Templates that read the same path share one token.
env_template "KEEPIT_USER" {
  contents             = "{{ with secret \"keepit/creds/backup-reader\" }}{{ .Data.username }}{{ end }}"
  error_on_missing_key = true
}

env_template "KEEPIT_PASS" {
  contents             = "{{ with secret \"keepit/creds/backup-reader\" }}{{ .Data.password }}{{ end }}"
  error_on_missing_key = true
}

env_template "KEEPIT_ENV" {
  contents             = "{{ with secret \"keepit/creds/backup-reader\" }}{{ or .Data.region (env \"KEEPIT_ENV\") }}{{ end }}"
  error_on_missing_key = true
}

# start.sh refuses an empty region, so this revokes the token that it will not use.
env_template "KEEPIT_REVOKED" {
  contents = <<-EOT
    {{- with secret "keepit/creds/backup-reader" -}}
      {{- if not (or .Data.region (env "KEEPIT_ENV")) -}}
        {{- $_ := secret "sys/leases/revoke" (print "lease_id=" .LeaseID) -}}
      {{- end -}}
    {{- end -}}
  EOT
}

exec {
  # Put your program and its arguments in place of keepit-mcp.
  command                   = ["./start.sh", "keepit-mcp"]
  restart_on_secret_changes = "always"
  restart_stop_signal       = "SIGTERM"
}
