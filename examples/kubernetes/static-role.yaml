# A static role with a rotation_period or a rotation_schedule, for the Vault Secrets Operator. It needs vault-auth.yaml.
apiVersion: secrets.hashicorp.com/v1beta1
kind: VaultDynamicSecret
metadata:
  name: keepit-siem
  annotations:
    # The account's region, for a mount whose host is not one. Without either, the Secret's values are empty.
    keepit-region: ""
spec:
  vaultAuthRef: my-app
  mount: keepit
  path: static-creds/siem
  # Without this, the operator reads once, and the Secret dies at the next rotation while it shows Ready.
  allowStaticCreds: true
  destination:
    name: keepit-siem
    create: true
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
