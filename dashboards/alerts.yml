# Prometheus alerts for tapdiff. The thresholds suit a wired link; adjust them to yours.
# Shares are of the packets compared: received or lost. No range is shorter than three minutes, so
# each holds two samples at a scrape interval of one minute, even if a scrape fails.
groups:
  - name: tapdiff-network
    rules:
      # Over 1% lost, and over one packet in ten seconds. Near-total loss is the next alert.
      - alert: TapdiffSustainedLoss
        expr: |
          rate(tapdiff_lost_packets_total[5m])
            / (rate(tapdiff_lost_packets_total[5m]) + rate(tapdiff_received_packets_total[5m])) > 0.01 <= 0.95
          and rate(tapdiff_lost_packets_total[5m]) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Segment {{ $labels.segment }} ({{ $labels.direction }}) is losing
            {{ $value | humanizePercentage }} of its packets.
          description: >-
            Open the segment's dashboard. The panel "Loss by cause" names the likely mechanism, and
            "Worst flows" who suffers. tapdiff's event lines give the evidence.

      - alert: TapdiffBlackHole
        expr: |
          rate(tapdiff_lost_packets_total[3m])
            / (rate(tapdiff_lost_packets_total[3m]) + rate(tapdiff_received_packets_total[3m])) > 0.95
          and rate(tapdiff_lost_packets_total[3m]) > 0.1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            Segment {{ $labels.segment }} ({{ $labels.direction }}) delivers almost nothing.
          description: >-
            See "Loss by cause" on the segment's dashboard, and check the link, routes and filters
            between the two points. If users notice nothing, check that the second point's tap or
            mirror port still gets the traffic, and that the traffic has not moved to another path.

      # While a capture is down all is suspect, and that has its own alert.
      - alert: TapdiffSuspectedLoss
        expr: |
          rate(tapdiff_suspect_packets_total[5m])
            / (rate(tapdiff_suspect_packets_total[5m]) + rate(tapdiff_received_packets_total[5m])
              + rate(tapdiff_lost_packets_total[5m])) > 0.01
          and rate(tapdiff_suspect_packets_total[5m]) > 0.1
          unless ignoring (direction, point) tapdiff_capture_up == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Segment {{ $labels.segment }} ({{ $labels.direction }}) may be losing
            {{ $value | humanizePercentage }} of its packets.
          description: >-
            The packets are missing, but tapdiff cannot prove that they should have arrived. Its
            event lines name their flows and the reason: often a host that is wholly blocked, or a
            capture that drops packets.

      - alert: TapdiffUnexpectedPackets
        expr: |
          rate(tapdiff_unexpected_packets_total[5m])
            / (rate(tapdiff_unexpected_packets_total[5m]) + rate(tapdiff_received_packets_total[5m])) > 0.05
          and rate(tapdiff_unexpected_packets_total[5m]) > 0.1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            On segment {{ $labels.segment }} ({{ $labels.direction }}),
            {{ $value | humanizePercentage }} of the arriving packets were not seen at their first
            point.
          description: >-
            Check that the first point's tap or mirror port gets all the traffic, and read tapdiff's
            warnings. Otherwise something between the points injects or duplicates packets; the
            event lines name their flows.

  - name: tapdiff-measurement
    rules:
      - alert: TapdiffDown
        expr: up{job="tapdiff"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            tapdiff on {{ $labels.instance }} cannot be scraped.
          description: >-
            Check that the service runs and read its log. It listens on loopback only, unless
            --listen says otherwise.

      - alert: TapdiffProbeDown
        expr: tapdiff_probe_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            The {{ $labels.point }} probe of segment {{ $labels.segment }} is out of reach.
          description: >-
            Read the collector's log for the cause. Check that the probe runs, that its port is
            reachable, and that both have the same key file and settings.

      - alert: TapdiffCaptureDown
        expr: tapdiff_capture_up == 0 unless tapdiff_probe_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            The {{ $labels.point }} capture of segment {{ $labels.segment }} is down, so loss is not
            measured.
          description: >-
            Check that the interface exists and is up. tapdiff reopens it when it returns.

      # One burst of drops leaves the five-minute rate before this fires.
      - alert: TapdiffCaptureDropping
        expr: rate(tapdiff_capture_dropped_packets_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The {{ $labels.point }} capture of segment {{ $labels.segment }} keeps dropping packets.
          description: >-
            Loss cannot be measured in those windows. Give tapdiff more CPU time or a larger capture
            buffer, or narrow the traffic with --filter.

      # Traffic that belongs elsewhere is unconfirmed too, and is no fault however much there is.
      - alert: TapdiffUnconfirmed
        expr: |
          rate(tapdiff_unconfirmed_packets_total[5m])
            / (rate(tapdiff_unconfirmed_packets_total[5m]) + rate(tapdiff_received_packets_total[5m])
              + rate(tapdiff_lost_packets_total[5m])) > 0.05
          unless ignoring (direction)
            sum without (reason) (rate(tapdiff_unconfirmed_by_reason_packets_total{reason!="never_crosses"}[5m]))
              <= 0.05 * sum without (direction) (rate(tapdiff_received_packets_total[5m]) + rate(tapdiff_lost_packets_total[5m]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            On segment {{ $labels.segment }} ({{ $labels.direction }}), the fate of many packets is
            unknown.
          description: >-
            Loss may be hiding among them. Find the reason in the last row of the segment's
            dashboard, and the remedy in tapdiff's warnings.

      # No table holds a black hole, so that case is left to its own alert.
      - alert: TapdiffTableTooSmall
        expr: |
          rate(tapdiff_unattributed_packets_total[5m]) / rate(tapdiff_lost_packets_total[5m]) > 0.1
          unless rate(tapdiff_lost_packets_total[5m])
            / (rate(tapdiff_lost_packets_total[5m]) + rate(tapdiff_received_packets_total[5m])) > 0.95
        for: 15m
        labels:
          severity: info
        annotations:
          summary: >-
            On segment {{ $labels.segment }} ({{ $labels.direction }}),
            {{ $value | humanizePercentage }} of the lost packets cannot be named.
          description: >-
            The totals hold, but the flows' counts are estimates. Raise --capacity or shorten
            --interval, at both points alike.

      - alert: TapdiffStalled
        expr: |
          sum without (direction, outcome) (rate(tapdiff_windows_total[3m])) == 0
          unless ignoring (point) tapdiff_capture_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Segment {{ $labels.segment }} settles no windows although both captures are up.
          description: >-
            Its counters stand still, so loss would go unseen. Read tapdiff's log and restart it.
            After a replay has finished, this is expected.

      - alert: TapdiffNoTraffic
        expr: |
          sum without (direction) (rate(tapdiff_received_packets_total[5m]) + rate(tapdiff_lost_packets_total[5m])) == 0
          unless ignoring (point) tapdiff_capture_up == 0
        for: 30m
        labels:
          severity: info
        annotations:
          summary: >-
            Segment {{ $labels.segment }} sees no traffic that crosses it.
          description: >-
            Unless the link is idle, check the tap or mirror session, the interface names and
            --filter.
