# How the Vault Secrets Operator signs in for the other manifests. It needs a role
# named my-app in Vault's Kubernetes auth method, with ../policies/consumer.hcl.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: my-app
---
apiVersion: secrets.hashicorp.com/v1beta1
kind: VaultConnection
metadata:
  name: my-app
spec:
  address: https://vault.example.com:8200
---
apiVersion: secrets.hashicorp.com/v1beta1
kind: VaultAuth
metadata:
  name: my-app
spec:
  vaultConnectionRef: my-app
  method: kubernetes
  mount: kubernetes
  kubernetes:
    role: my-app
    serviceAccount: my-app
    audiences: [vault]
