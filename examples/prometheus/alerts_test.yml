# promtool test rules alerts_test.yml
# Each case lists all that fires at a time, so an alert that fires too soon or for the wrong series fails it.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy mount, callers' mistakes and short troubles are quiet
    interval: 1m
    input_series:
      - { series: 'up{job="keepit"}', values: 1 0 0 1x60 }
      - { series: 'up{job="other"}', values: 0x60 }
      - { series: keepit_configured, values: 0x5 1x60 }
      - { series: keepit_site_mismatch, values: 0x60 }
      - { series: keepit_root_rejected, values: 0 1 0x60 }
      - { series: 'keepit_tokens_refused_total{reason="invalid"}', values: 0+9x60 }
      - { series: 'keepit_tokens_refused_total{reason="keepit"}', values: 0 3 6x60 }
      - { series: 'keepit_tokens_refused_total{reason="max_tokens"}', values: 0 1x60 }
      - { series: 'keepit_tokens_refused_total{reason="wider"}', values: 2x5 0x60 } # The plugin restarts.
      - { series: keepit_tokens_unchecked_total, values: 4x60 }
      - { series: keepit_oldest_cleanup_age_seconds, values: 0+60x11 0x50 }
      - { series: keepit_unreadable_records, values: 0x60 }
      - { series: keepit_root_rotation_failures, values: 1x10 0x50 }
      - { series: keepit_static_rotation_failures, values: 1x10 0x50 }
      - { series: keepit_root_expires_in_seconds, values: 700000-60x60 }
      - { series: keepit_static_expires_in_seconds, values: 700000-60x60 }
      - { series: keepit_clock_offset_seconds, values: -20x60 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[61m])', eval_time: 60m, exp_samples: [] }

  - name: a mount that is out of service
    interval: 1m
    input_series:
      - { series: 'up{job="keepit"}', values: 0x20 }
      - { series: keepit_root_rejected, values: 1x20 }
      - { series: keepit_site_mismatch, values: 1x20 }
      - { series: keepit_configured, values: 0x20 }
    promql_expr_test:
      - expr: &firing count by (alertname, role, reason, static_role) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="KeepitRootRejected"}', value: 1 }
          - { labels: '{alertname="KeepitSiteMismatch"}', value: 1 }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="KeepitRootRejected"}', value: 1 }
          - { labels: '{alertname="KeepitSiteMismatch"}', value: 1 }
          - { labels: '{alertname="KeepitScrapeFailing"}', value: 1 }
          - { labels: '{alertname="KeepitNotConfigured"}', value: 1 }

  - name: one wider or unchecked token alerts at once, and for a quarter of an hour
    interval: 1m
    input_series:
      - { series: 'keepit_tokens_refused_total{role="a", reason="wider"}', values: 0 1x20 }
      - { series: 'keepit_tokens_refused_total{role="b", reason="wider"}', values: 0x20 }
      - { series: keepit_tokens_unchecked_total, values: 0 1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - { labels: '{alertname="KeepitTokenWiderThanRole", role="a", reason="wider"}', value: 1 }
          - { labels: '{alertname="KeepitTokensUnchecked"}', value: 1 }
      - { expr: *firing, eval_time: 17m, exp_samples: [] }
    alert_rule_test:
      - alertname: KeepitTokenWiderThanRole
        eval_time: 1m
        exp_alerts:
          - exp_labels: { role: a, reason: wider, severity: critical }
            exp_annotations: { summary: Keepit made a token wider than the role a. Run selftest. }

  - name: refusals that go on alert once for an outage, and by role for a cap
    interval: 1m
    input_series:
      - { series: 'keepit_tokens_refused_total{role="a", reason="keepit"}', values: 0+1x20 }
      - { series: 'keepit_tokens_refused_total{role="b", reason="keepit"}', values: 0+1x20 }
      - { series: 'keepit_tokens_refused_total{role="c", reason="max_tokens"}', values: 0+1x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 9m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="KeepitRequestsFailing", reason="keepit"}', value: 1 }
          - { labels: '{alertname="KeepitRoleFull", role="c", reason="max_tokens"}', value: 1 }

  - name: work in the background that does not get done
    interval: 1m
    input_series:
      - { series: keepit_oldest_cleanup_age_seconds, values: 0+60x40 }
      - { series: keepit_root_rotation_failures, values: 1+1x40 }
      - { series: 'keepit_static_rotation_failures{static_role="siem"}', values: 1+1x40 }
    promql_expr_test:
      - { expr: *firing, eval_time: 29m, exp_samples: [] }
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - { labels: '{alertname="KeepitCleanupStuck"}', value: 1 }
          - { labels: '{alertname="KeepitRootRotationFailing"}', value: 1 }
          - { labels: '{alertname="KeepitStaticRotationFailing", static_role="siem"}', value: 1 }

  - name: ends that are near or past, a clock that is behind and damaged records
    interval: 1m
    input_series:
      - { series: keepit_root_expires_in_seconds, values: 605000-60x20 }
      - { series: 'keepit_static_expires_in_seconds{static_role="siem"}', values: 200-60x20 }
      - { series: keepit_clock_offset_seconds, values: -45x20 }
      - { series: keepit_unreadable_records, values: 1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - { labels: '{alertname="KeepitStaticTokenExpiring", static_role="siem"}', value: 1 }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="KeepitStaticTokenExpiring", static_role="siem"}', value: 1 }
          - { labels: '{alertname="KeepitRootExpiring"}', value: 1 }
          - { labels: '{alertname="KeepitClockOffset"}', value: 1 }
          - { labels: '{alertname="KeepitRecordsUnreadable"}', value: 1 }
