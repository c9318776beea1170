# A read returns lifetime in ISO 8601. It returns other periods in seconds, unless
# they have months or a fraction. These tables convert what was written to that form.
# A spelling that they do not know fails the plan, as it would be drift for ever.

locals {
  period_as_read = {
    lifetime        = local.iso_8601
    max_ttl         = local.seconds
    request_timeout = merge(local.seconds, { for text, seconds in local.seconds : text => local.defaults.config.request_timeout if seconds == 0 })
    rotation_period = local.seconds
    rotation_window = local.seconds
    ttl             = local.seconds
  }
  period_fields = ["lifetime", "max_ttl", "request_timeout", "rotation_period", "rotation_window", "ttl"]

  periods = flatten([for entries in local.given : [for name, entry in entries : [
    for field, value in entry : { name = name, field = field, text = try(tostring(value), jsonencode(value)) }
    if contains(local.period_fields, field) && value != null
  ]]])
  unknown_periods = [
    for period in local.periods : "${period.field} = ${jsonencode(period.text)} in ${period.name}"
    if local.amounts[period.text] == null
  ]

  # Three decimals make whole milliseconds, which the engine keeps without rounding.
  amount       = "\\d+(?:\\.\\d{1,3})?"
  iso_shape    = "(?i)^P(?:(?P<y>\\d+)Y)?(?:(?P<mo>\\d+)M)?(?:(?P<w>${local.amount})W)?(?:(?P<d>${local.amount})D)?(?:T(?:(?P<h>${local.amount})H)?(?:(?P<m>${local.amount})M)?(?:(?P<s>${local.amount})S)?)?$"
  vault_shape  = "^(?:(?P<y>\\d+)y)?(?:(?P<mo>\\d+)mo)?${join("", [for unit in ["w", "d", "h", "m", "s"] : "(?:(?P<${unit}>${local.amount})${unit})?"])}$"
  number_shape = "^(?P<s>${local.amount})$"

  # By spelling, the amount of each unit. A P or T at the end would pass for zero, which lifts a limit.
  amounts = { for text in toset(local.periods[*].text) : text => try(
    regex(local.number_shape, trimspace(text)),
    regex(local.vault_shape, trimspace(text)),
    regex(local.iso_shape, regex("^.*[^PpTt]$", trimspace(text))),
    null,
  ) }

  in_months       = { y = 12, mo = 1 }
  in_milliseconds = { w = 604800000, d = 86400000, h = 3600000, m = 60000, s = 1000 }
  lengths = { for text, amounts in local.amounts : text => {
    months = sum([for unit, size in local.in_months : try(amounts[unit] * size, 0)])
    ms     = floor(sum([for unit, size in local.in_milliseconds : try(amounts[unit] * size, 0)]) + 0.5)
  } if amounts != null }

  # Units that are zero are left out, and so is a P or T with nothing after it.
  iso_8601 = { for text, length in local.lengths : text => replace(join("", [
    for part in [
      "P", "${floor(length.months / 12)}Y", "${length.months % 12}M", "${floor(length.ms / 86400000)}D",
      "T", "${floor(length.ms % 86400000 / 3600000)}H", "${floor(length.ms % 3600000 / 60000)}M",
      "${replace(format("%.3f", length.ms % 60000 / 1000), "/\\.000$|0{1,2}$/", "")}S",
    ] : part if !can(regex("^0[A-Z]$", part))
  ]), "/^PT$|T$/", "") }

  seconds = merge(local.iso_8601, {
    for text, length in local.lengths : text => length.ms / 1000 if length.months == 0 && length.ms % 1000 == 0
  })
}
