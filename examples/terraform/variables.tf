# keepit/variables.tf describes these.

variable "plugin_version" {
  type    = string
  default = null
}

variable "host" {
  type = string
}

variable "username" {
  type = string
}

variable "password" {
  type      = string
  sensitive = true
}

variable "ca_cert" {
  type    = string
  default = ""
}
