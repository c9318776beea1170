# NOT RUN: no test of this project runs Kubernetes or the External Secrets Operator.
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
      data:
        KEEPIT_USER: "{{ .username }}"
        KEEPIT_PASS: "{{ .password }}"
        # Without a region, keepit-mcp would send the token to a host that is none of Keepit's regions.
        KEEPIT_ENV: '{{ or .region (fail "the host of the mount is not a Keepit region") }}'
