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
      # Imports run down the list in docs/contributors/architecture.md. Each rule keeps one
      # package from being imported by those below it.
      rules:
        route:
          files: ["**/internal/{health,setup,selftest,rotation,probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/route, desc: it runs upward}]
        health:
          files: ["**/internal/{setup,selftest,rotation,probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/health, desc: it runs upward}]
        setup:
          files: ["**/internal/{selftest,rotation,probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/setup, desc: it runs upward}]
        selftest:
          files: ["**/internal/{rotation,probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/selftest, desc: it runs upward}]
        rotation:
          files: ["**/internal/{probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/rotation, desc: it runs upward}]
        probe:
          files: ["**/internal/{reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/probe, desc: it runs upward}]
        reconcile:
          files: ["**/internal/{issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/reconcile, desc: it runs upward}]
        issuing:
          files: ["**/internal/{readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/issuing, desc: it runs upward}]
        readback:
          files: ["**/internal/{mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/readback, desc: it runs upward}]
        mint:
          files: ["**/internal/{ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/mint, desc: it runs upward}]
        ending:
          files: ["**/internal/{holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/ending, desc: it runs upward}]
        holdings:
          files: ["**/internal/{subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/holdings, desc: it runs upward}]
        subaccounts:
          files: ["**/internal/{connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/subaccounts, desc: it runs upward}]
        connection:
          files: ["**/internal/{metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/connection, desc: it runs upward}]
        metrics:
          files: ["**/internal/{server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/metrics, desc: it runs upward}]
        server:
          files: ["**/internal/{ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/server, desc: it runs upward}]
        ledger:
          files: ["**/internal/{evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/ledger, desc: it runs upward}]
        evidence:
          files: ["**/internal/{signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/evidence, desc: it runs upward}]
        signin:
          files: ["**/internal/{grant,store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/signin, desc: it runs upward}]
        grant:
          files: ["**/internal/{store,keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/grant, desc: it runs upward}]
        store:
          files: ["**/internal/{keepitapi,memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/store, desc: it runs upward}]
        keepitapi:
          files: ["**/internal/{memo,pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/keepitapi, desc: it runs upward}]
        memo:
          files: ["**/internal/{pace,problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/memo, desc: it runs upward}]
        pace:
          files: ["**/internal/{problem,text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/pace, desc: it runs upward}]
        problem:
          files: ["**/internal/{text}/**"]
          deny: [{pkg: vault-plugin-secrets-keepit/internal/problem, desc: it runs upward}]
        root:
          files: ["**/internal/{route,health,setup,selftest,rotation,probe,reconcile,issuing,readback,mint,ending,holdings,subaccounts,connection,metrics,server,ledger,evidence,signin,grant,store,keepitapi,memo,pace,problem,text}/**"]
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
