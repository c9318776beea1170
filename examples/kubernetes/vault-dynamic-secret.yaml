# A leased token for the Vault Secrets Operator. It needs vault-auth.yaml.
# Nothing here may fail after the read: the operator would try again for ever, with a new token each time.
apiVersion: secrets.hashicorp.com/v1beta1
kind: VaultDynamicSecret
metadata:
  name: keepit
  annotations:
    # The account's region, for a mount whose host is not one. Without either, the Secret's values are empty.
    keepit-region: ""
spec:
  vaultAuthRef: my-app
  mount: keepit
  path: creds/backup-reader
  revoke: true
  destination:
    name: keepit
    create: true
    # This replaces a Secret of that name that was made by hand, which would be such a failure.
    overwrite: true
    transformation:
      excludeRaw: true
      excludes: [".*"]
      # Without a region, keepit-mcp could send the token to a host that is none of Keepit's regions.
      templates:
        KEEPIT_USER:
          text: '{{ if or .Secrets.region (get .Annotations "keepit-region") }}{{ .Secrets.username }}{{ end }}'
        KEEPIT_PASS:
          text: '{{ if or .Secrets.region (get .Annotations "keepit-region") }}{{ .Secrets.password }}{{ end }}'
        KEEPIT_ENV:
          text: '{{ or .Secrets.region (get .Annotations "keepit-region") }}'
  rolloutRestartTargets:
    - kind: Deployment
      name: my-app
