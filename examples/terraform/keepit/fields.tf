# The provider compares what it wrote with what a read returns. So every field
# is sent, in the form in which it is read.

locals {
  given = {
    config       = { settings = merge({}, var.settings) }
    roles        = var.roles
    static_roles = var.static_roles
  }

  # A write keeps the fields that it omits. Sending these unsets a field that is
  # taken out of the configuration, and shows one that is set by hand as drift.
  no_rotation = { rotation_period = 0, rotation_schedule = "", rotation_window = 0, disable_automated_rotation = false }
  defaults = {
    config = merge(local.no_rotation, {
      allowed_acls        = []
      allowed_static_acls = []
      disable_events      = false
      max_connections     = 0
      password_policy     = ""
      rate_limit          = 0
      read_back           = "enforce"
      request_timeout     = 30
      site                = ""
    })
    roles = {
      account_id          = ""
      account_required    = false
      allowed_account_ids = []
      allowed_acls        = []
      connectors          = []
      credential_mode     = "generated"
      descr               = ""
      expires             = ""
      lifetime            = ""
      max_tokens          = 0
      max_ttl             = 0
      password_policy     = ""
      singleuse           = false
      ttl                 = 0
      username_template   = ""
    }
    static_roles = merge(local.no_rotation, { password_policy = "" })
  }

  fields = { for kind, entries in local.given : kind => {
    for name, entry in entries : name => merge(local.defaults[kind], {
      for field, value in entry : field => try(local.period_as_read[field][value], value) if value != null
    })
  } }

  respelt = "was stored in another spelling, so every plan would change it again. Write it as this command shows it: vault read"
}
