global:
  scrape_interval: 30s
  evaluation_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: keepit
    scheme: https
    authorization:
      credentials_file: vault-token
    # Give the cluster's one address, and an entry for each mount. Every node
    # answers with the active node's numbers, so each more would count them again.
    static_configs:
      - targets: ["vault.example.com:8200"]
        labels: { mount: keepit }
    relabel_configs:
      - source_labels: [mount]
        target_label: __metrics_path__
        replacement: /v1/$1/metrics
