# NOT RUN: no test of this project runs the External Secrets Operator.
# It needs a role named my-app in Vault's Kubernetes auth method, with
# ../policies/consumer.hcl and a token_ttl no shorter than the Keepit role's ttl.
apiVersion: generators.external-secrets.io/v1alpha1
kind: VaultDynamicSecret
metadata:
  name: keepit
spec:
  path: keepit/creds/backup-reader
  method: GET
  provider:
    server: https://vault.example.com:8200
    auth:
      kubernetes:
        mountPath: kubernetes
        role: my-app
        serviceAccountRef:
          name: my-app
          audiences: [vault]
---
apiVersion: external-secrets.io/v1
kind: ExternalSecret
metadata:
  name: keepit
spec:
  # Nothing renews the lease, so this must be well under the role's ttl, here 1h.
  refreshInterval: 30m
  # Each entry makes a token of its own, so there is one.
  dataFrom:
    - sourceRef:
        generatorRef:
          apiVersion: generators.external-secrets.io/v1alpha1
          kind: VaultDynamicSecret
          name: keepit
  target:
    name: keepit
    template:
      engineVersion: v2
      # Without a region, keepit-mcp could send the token to a host that is none of Keepit's regions.
      # The values are then empty. A template must not fail: each retry would make a token.
      data:
        KEEPIT_USER: "{{ if .region }}{{ .username }}{{ end }}"
        KEEPIT_PASS: "{{ if .region }}{{ .password }}{{ end }}"
        KEEPIT_ENV: "{{ .region }}"
