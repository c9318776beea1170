version: "2"
run:
  timeout: 20m
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - gosec
    - lll
    - makezero
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      # Imports run down the list of groups in docs/contributors/architecture.md. Each rule keeps one
      # group from being imported by those below it.
      rules:
        admin:
          files: ["**/internal/{rotation,tokens,connection,vault,rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/admin, desc: it runs upward}]
        rotation:
          files: ["**/internal/{tokens,connection,vault,rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/rotation, desc: it runs upward}]
        tokens:
          files: ["**/internal/{connection,vault,rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/tokens, desc: it runs upward}]
        connection:
          files: ["**/internal/{vault,rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/connection, desc: it runs upward}]
        vault:
          files: ["**/internal/{rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/vault, desc: it runs upward}]
        rules:
          files: ["**/internal/{store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/rules, desc: it runs upward}]
        store:
          files: ["**/internal/{keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/store, desc: it runs upward}]
        keepitapi:
          files: ["**/internal/{base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/keepitapi, desc: it runs upward}]
        root:
          files: ["**/internal/{admin,rotation,tokens,connection,vault,rules,store,keepitapi,base}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit$, desc: no part knows the backend}]
        client:
          files: ["**/internal/keepitapi/**"]
          deny: [{pkg: github.com/hashicorp/vault, desc: Keepit's client knows nothing of Vault}]
        dev:
          files: [$all, "!$test", "!**/internal/dev/**", "!**/cmd/keepit-*/**", "!**/bench/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/dev, desc: it is never linked into the plugin}]
    gosec:
      excludes:
        - G117 # Putting a password into a request is this project's job.
    lll:
      line-length: 120
      tab-width: 4
    revive:
      enable-default-rules: true
      rules:
        - name: argument-limit
          arguments: [6]
          exclude: [TEST]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests hold made-up passwords, and run programs and read files of their own.
      - path: _test\.go
        linters: [gosec]
      # The tables of tests read better with one case on a line.
      - path: _test\.go
        linters: [lll]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
