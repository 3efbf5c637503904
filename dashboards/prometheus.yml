# A complete Prometheus configuration for one tapdiff on this host.
# To extend your own, copy the job and the rule file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert TapdiffDown goes by this job name.
  - job_name: tapdiff
    static_configs:
      # One target for each `watch`, `collect` or `replay --listen`. Probes are not scraped.
      - targets: ["127.0.0.1:19464"]
