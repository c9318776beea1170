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
    - makezero
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      # Imports run down the list in docs/architecture.md. Each rule keeps one
      # package from being imported by those below it.
      rules:
        route:
          files: ["**/internal/{health,setup,selftest,rotation,tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/route, desc: it runs upward}]
        health:
          files: ["**/internal/{setup,selftest,rotation,tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/health, desc: it runs upward}]
        setup:
          files: ["**/internal/{selftest,rotation,tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/setup, desc: it runs upward}]
        selftest:
          files: ["**/internal/{rotation,tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/selftest, desc: it runs upward}]
        rotation:
          files: ["**/internal/{tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/rotation, desc: it runs upward}]
        tokens:
          files: ["**/internal/{connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/tokens, desc: it runs upward}]
        connection:
          files: ["**/internal/{metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/connection, desc: it runs upward}]
        metrics:
          files: ["**/internal/{server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/metrics, desc: it runs upward}]
        server:
          files: ["**/internal/{ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/server, desc: it runs upward}]
        ledger:
          files: ["**/internal/{grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/ledger, desc: it runs upward}]
        grant:
          files: ["**/internal/{store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/grant, desc: it runs upward}]
        store:
          files: ["**/internal/{keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/store, desc: it runs upward}]
        keepitapi:
          files: ["**/internal/{pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/keepitapi, desc: it runs upward}]
        pace:
          files: ["**/internal/{problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/pace, desc: it runs upward}]
        problem:
          files: ["**/internal/{text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/problem, desc: it runs upward}]
        root:
          files: ["**/internal/{route,health,setup,selftest,rotation,tokens,connection,metrics,server,ledger,grant,store,keepitapi,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit$, desc: no part knows the backend}]
        vault:
          files: ["**/internal/keepitapi/**"]
          deny: [{pkg: github.com/hashicorp/vault, desc: Keepit's client knows nothing of Vault}]
        dev:
          files: [$all, "!$test", "!**/internal/dev/**", "!**/cmd/keepit-*/**", "!**/bench/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/dev, desc: it is never linked into the plugin}]
    gosec:
      excludes:
        - G117 # Putting a password into a request is this project's job.
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests hold made-up passwords, and run programs and read files of their own.
      - path: _test\.go
        linters: [gosec]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
