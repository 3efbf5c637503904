# For `promtool test rules`. Each check lists every alert that fires, so a stray one fails it too.
rule_files:
  - ../../dashboards/alerts.yml

evaluation_interval: 1m

tests:
  - name: a healthy segment with a trace of loss
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+59940x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+60x60
      - series: tapdiff_unattributed_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unexpected_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unconfirmed_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_capture_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_probe_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_capture_dropped_packets_total{segment="wan", point="upstream"}
        values: 0x60
      - series: tapdiff_windows_total{segment="wan", direction="forward", outcome="clean"}
        values: 0+240x60
      - series: up{job="tapdiff", instance="a:19464"}
        values: 1x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 45m
        exp_samples: []

  - name: sustained loss
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+58800x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+1200x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 9m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 12m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffSustainedLoss", alertstate="firing", severity="warning", direction="forward", segment="wan"}
            value: 1
    alert_rule_test:
      - alertname: TapdiffSustainedLoss
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, segment: wan, direction: forward}
            exp_annotations:
              summary: Segment wan (forward) is losing 2% of its packets.
              description: >-
                Open the segment's dashboard. The panel "Loss by cause" names the likely mechanism,
                and "Worst flows" who suffers. tapdiff's event lines give the evidence.

  - name: local traffic neither dilutes loss nor counts as doubt
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+6000000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+5400x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+600x60
      - series: tapdiff_unconfirmed_packets_total{segment="wan", direction="forward"}
        values: 0+5994000x60
      - series: tapdiff_suspect_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unconfirmed_by_reason_packets_total{segment="wan", reason="never_crosses"}
        values: 0+5994000x60
      - series: tapdiff_unconfirmed_by_reason_packets_total{segment="wan", reason="capture_drops"}
        values: 0x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffSustainedLoss", alertstate="firing", severity="warning", direction="forward", segment="wan"}
            value: 1

  - name: a wholly blocked host is suspect
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+58000x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unconfirmed_packets_total{segment="wan", direction="forward"}
        values: 0+2000x60
      - series: tapdiff_suspect_packets_total{segment="wan", direction="forward"}
        values: 0+2000x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 9m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 12m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffSuspectedLoss", alertstate="firing", severity="warning", direction="forward", segment="wan"}
            value: 1

  - name: one burst of loss
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x5 30000x55
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 8m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples: []

  - name: a few losses on a nearly idle link
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+4x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+3x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+1x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 30m
        exp_samples: []

  - name: a black hole raises one alert
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_unattributed_packets_total{segment="wan", direction="forward"}
        values: 0+59000x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffBlackHole", alertstate="firing", severity="critical", direction="forward", segment="wan"}
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffBlackHole", alertstate="firing", severity="critical", direction="forward", segment="wan"}
            value: 1

  - name: unexpected packets
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unexpected_packets_total{segment="wan", direction="forward"}
        values: 0+6000x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 14m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffUnexpectedPackets", alertstate="firing", severity="warning", direction="forward", segment="wan"}
            value: 1

  - name: a table that is too small
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+59500x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0+500x60
      - series: tapdiff_unattributed_packets_total{segment="wan", direction="forward"}
        values: 0+400x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 14m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffTableTooSmall", alertstate="firing", severity="info", direction="forward", segment="wan"}
            value: 1

  - name: unconfirmed packets
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0+60000x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0+30000x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_unconfirmed_packets_total{segment="wan", direction="forward"}
        values: 0+30000x60
      - series: tapdiff_unconfirmed_by_reason_packets_total{segment="wan", reason="overflow"}
        values: 0+30000x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 14m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffUnconfirmed", alertstate="firing", severity="warning", direction="forward", segment="wan"}
            value: 1

  - name: a capture that is down raises one alert
    interval: 1m
    input_series:
      - series: tapdiff_capture_up{segment="wan", point="upstream"}
        values: 1x4 0x55
      - series: tapdiff_probe_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_windows_total{segment="wan", direction="forward", outcome="clean"}
        values: 0x60
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 45m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffCaptureDown", alertstate="firing", severity="critical", point="upstream", segment="wan"}
            value: 1

  - name: a probe out of reach raises one alert
    interval: 1m
    input_series:
      - series: tapdiff_capture_up{segment="wan", point="upstream"}
        values: 1x4 0x55
      - series: tapdiff_probe_up{segment="wan", point="upstream"}
        values: 1x4 0x55
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 6m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 8m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffProbeDown", alertstate="firing", severity="critical", point="upstream", segment="wan"}
            value: 1

  - name: a capture that keeps dropping
    interval: 1m
    input_series:
      - series: tapdiff_capture_dropped_packets_total{segment="wan", point="upstream"}
        values: 0+5x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 9m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 12m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffCaptureDropping", alertstate="firing", severity="warning", point="upstream", segment="wan"}
            value: 1

  - name: one burst of capture drops
    interval: 1m
    input_series:
      - series: tapdiff_capture_dropped_packets_total{segment="wan", point="upstream"}
        values: 0x5 900x55
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 8m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 17m
        exp_samples: []

  - name: no windows
    interval: 1m
    input_series:
      - series: tapdiff_capture_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_windows_total{segment="wan", direction="forward", outcome="clean"}
        values: 100x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 7m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffStalled", alertstate="firing", severity="warning", segment="wan"}
            value: 1

  - name: no traffic
    interval: 1m
    input_series:
      - series: tapdiff_sent_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_received_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_lost_packets_total{segment="wan", direction="forward"}
        values: 0x60
      - series: tapdiff_capture_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_probe_up{segment="wan", point="upstream"}
        values: 1x60
      - series: tapdiff_capture_dropped_packets_total{segment="wan", point="upstream"}
        values: 0x60
      - series: tapdiff_windows_total{segment="wan", direction="forward", outcome="clean"}
        values: 0+240x60
      - series: up{job="tapdiff", instance="a:19464"}
        values: 1x60
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 29m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 32m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffNoTraffic", alertstate="firing", severity="info", segment="wan"}
            value: 1

  - name: no scrape
    interval: 1m
    input_series:
      - series: up{job="tapdiff", instance="a:19464"}
        values: 1x4 0x55
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 6m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 8m
        exp_samples:
          - labels: ALERTS{alertname="TapdiffDown", alertstate="firing", severity="critical", instance="a:19464", job="tapdiff"}
            value: 1
