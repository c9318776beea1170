output "path" {
  description = "The mount's path, once it is configured."
  value       = vault_mount.this.path
  depends_on  = [vault_generic_endpoint.settings]
}

output "policies" {
  description = "The name of the policy for each role and each static role."
  value = {
    roles        = { for name, policy in vault_policy.role : name => policy.name }
    static_roles = { for name, policy in vault_policy.static_role : name => policy.name }
  }
}
