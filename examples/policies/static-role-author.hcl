# Someone who puts a team's existing tokens under rotation, and reads no password.
# A take-over changes the token's password, so also set allowed_static_acls on config.

path "keepit/static-roles/" {
  capabilities = ["list"]
}

# A field that is not listed is denied: account_id would reach into a customer's account,
# and password_policy could choose a password that is easy to guess.
path "keepit/static-roles/team-*" {
  capabilities = ["create", "read", "update", "patch", "delete"]
  allowed_parameters = {
    "username"                   = []
    "password"                   = []
    "skip_import_rotation"       = []
    "rotation_period"            = []
    "rotation_schedule"          = []
    "rotation_window"            = []
    "disable_automated_rotation" = []
  }
}

path "keepit/rotate-role/team-*" {
  capabilities = ["update"]
}
