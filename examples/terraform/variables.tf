# keepit/variables.tf describes these.

variable "plugin_version" {
  type    = string
  default = null
}

variable "host" {
  type    = string
  default = null
}

variable "username" {
  type    = string
  default = null
}

variable "password" {
  type      = string
  default   = null
  sensitive = true
}

variable "ca_cert" {
  type    = string
  default = ""
}
