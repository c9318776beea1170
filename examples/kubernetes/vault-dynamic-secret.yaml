# NOT RUN: no test of this project runs Kubernetes or the Vault Secrets Operator.
# It needs a VaultAuth named my-app whose Vault role has ../policies/consumer.hcl.
apiVersion: secrets.hashicorp.com/v1beta1
kind: VaultDynamicSecret
metadata:
  name: keepit
spec:
  vaultAuthRef: my-app
  mount: keepit
  path: creds/backup-reader
  revoke: true
  destination:
    name: keepit
    create: true
    transformation:
      excludeRaw: true
      excludes: [".*"]
      templates:
        KEEPIT_USER:
          text: '{{ get .Secrets "username" }}'
        KEEPIT_PASS:
          text: '{{ get .Secrets "password" }}'
        KEEPIT_ENV:
          # Without a region, keepit-mcp would send the token to a host that is none of Keepit's regions.
          text: '{{ or (get .Secrets "region") (fail "the host of the mount is not a Keepit region") }}'
  rolloutRestartTargets:
    - kind: Deployment
      name: my-app
