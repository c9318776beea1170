variable "path" {
  description = "Where to mount the engine."
  type        = string
  default     = "keepit"
}

variable "plugin_version" {
  description = "The version in the server's catalog. By default, the server chooses."
  type        = string
  default     = null
}

variable "seal_wrap" {
  description = "Whether a new mount is seal-wrapped, as the installer's is. It never replaces a mount that exists."
  type        = bool
  default     = null
}

# Leave the next three out for a mount that has its root credential already.

variable "host" {
  description = "A Keepit region such as dk-co, a host name or a URL."
  type        = string
  default     = null
}

variable "username" {
  description = "The name of the admin API token that the mount starts with."
  type        = string
  default     = null
}

variable "password" {
  description = "The password of the API token in username. It is stored in the state, so rotate it after the apply."
  type        = string
  default     = null
  sensitive   = true
}

variable "ca_cert" {
  description = "PEM certificates to trust in place of the system's."
  type        = string
  default     = ""
}

variable "account_id" {
  description = "The account in which tokens are made. By default, that of the credentials."
  type        = string
  default     = ""
}

# The next three have no object type, as that would drop a misspelt field
# without a word and leave a role wider than was meant. The engine refuses one.

variable "settings" {
  description = "The other fields of config. Required if the credentials are left out."
  type        = any
  default     = null
}

variable "roles" {
  description = "The fields of each role, by name."
  type        = any
  default     = {}
}

variable "static_roles" {
  description = "The fields of each static role, by name, less password."
  type        = any
  default     = {}
}

variable "static_role_passwords" {
  description = "By static role, a password to keep. It is stored in the state, and works until the first rotation."
  type        = map(string)
  default     = {}
  sensitive   = true
}
