# A read returns lifetime in ISO 8601, and other periods in seconds. These tables
# convert the likes of 30d, 1h30m and 3600. Any other text is sent as it is.

locals {
  period_as_read = {
    lifetime        = local.iso_8601
    max_ttl         = local.seconds
    request_timeout = local.seconds
    rotation_period = local.seconds
    rotation_window = local.seconds
    ttl             = local.seconds
  }

  periods = toset(flatten([for entries in local.given : [for entry in entries : [
    for value in entry : try(regex("^(?:\\d+|(?:\\d+d)?(?:\\d+h)?(?:\\d+m)?(?:\\d+s)?)$", value), [])
  ]]]))

  unit = { d = 86400, h = 3600, m = 60, s = 1, "" = 1 }
  seconds = { for period in local.periods : period => sum(concat([0], [
    for part in regexall("(\\d+)([dhms]?)", period) : part[0] * local.unit[part[1]]
  ])) }

  # Units that are zero are left out, and so is a P or T with nothing after it.
  iso_8601 = { for period, s in local.seconds : period => replace(join("", [
    for part in ["P", "${floor(s / 86400)}D", "T", "${floor(s % 86400 / 3600)}H", "${floor(s % 3600 / 60)}M", "${s % 60}S"] :
    part if !startswith(part, "0")
  ]), "/^PT$|T$/", "") }
}
