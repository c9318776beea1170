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

variable "host" {
  description = "A Keepit region such as dk-co, a host name or a URL."
  type        = string
}

variable "username" {
  description = "The name of the admin API token that the mount starts with."
  type        = string
}

variable "password" {
  description = "Its password. Leave both as they are after a rotation."
  type        = string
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
  description = "The other fields of config."
  type        = any
  default     = {}
}

variable "roles" {
  description = "The fields of each role, by name."
  type        = any
  default     = {}
}

variable "static_roles" {
  description = "The fields of each static role, by name, less password and skip_import_rotation."
  type        = any
  default     = {}
}

variable "static_role_passwords" {
  description = "By static role, the present password of a token that is to keep it until its first rotation."
  type        = map(string)
  default     = {}
  sensitive   = true
}
