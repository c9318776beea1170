# After a change, run: promtool test rules alerts_test.yml
groups:
  - name: keepit
    rules:
      - alert: KeepitScrapeFailing
        expr: up{job="keepit"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.mount }} cannot be scraped. Check the server, the mount and Prometheus' Vault token."

      - alert: KeepitNotConfigured
        expr: keepit_configured == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} has no config, and issues nothing."

      - alert: KeepitSiteMismatch
        expr: keepit_site_mismatch == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.mount }} takes itself for a copy, and calls nothing at Keepit. Unless it is one, check KEEPIT_VAULT_SITE."

      - alert: KeepitRootRejected
        expr: keepit_root_rejected == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Keepit rejects the root credential of {{ $labels.mount }}. Write new credentials to its config."

      - alert: KeepitTokenWiderThanRole
        expr: increase(keepit_tokens_refused_total{reason="wider"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Keepit made a token wider than the role {{ $labels.role }}. Run selftest."

      - alert: KeepitTokensUnchecked
        expr: increase(keepit_tokens_unchecked_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} hands out tokens that no listing confirms. Run selftest."

      - alert: KeepitRequestsFailing
        expr: sum without (role) (rate(keepit_tokens_refused_total{reason=~"keepit|rate_limit|server|unchecked"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Requests to {{ $labels.mount }} get no token, for the reason {{ $labels.reason }}. Read its status."

      - alert: KeepitRoleFull
        expr: rate(keepit_tokens_refused_total{reason="max_tokens"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The role {{ $labels.role }} is at its max_tokens. Look for a client that does not revoke."

      - alert: KeepitCleanupStuck
        expr: keepit_oldest_cleanup_age_seconds > 30 * 60
        labels: { severity: warning }
        annotations:
          summary: "A token of {{ $labels.mount }} that should be gone may still work. Read its status."

      - alert: KeepitRecordsUnreadable
        expr: keepit_unreadable_records > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} has records that are damaged or of a newer version. Read its status."

      - alert: KeepitRootRotationFailing
        expr: keepit_root_rotation_failures > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The root credential of {{ $labels.mount }} cannot be rotated. Its status has the cause."

      - alert: KeepitStaticRotationFailing
        expr: keepit_static_rotation_failures > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The static role {{ $labels.static_role }} cannot be rotated. The mount's status has the cause."

      - alert: KeepitRootExpiring
        expr: keepit_root_expires_in_seconds < 7 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The root credential of {{ $labels.mount }} has under a week left. Rotate or replace it."

      - alert: KeepitStaticTokenExpiring
        expr: keepit_static_expires_in_seconds < 7 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The token of the static role {{ $labels.static_role }} has under a week left. Extend it at Keepit."

      - alert: KeepitClockOffset
        expr: abs(keepit_clock_offset_seconds) > 30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Keepit's clock and that of the server of {{ $labels.mount }} differ by over 30 seconds."
