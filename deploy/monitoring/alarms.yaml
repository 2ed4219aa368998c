# Prometheus rules for replicas scraped as the job "mcalert". docs/operations.md has each one's cause, effect
# and action.
#
# A counter has no series until its first event, which increase() therefore misses. Where one event matters,
# the rule also looks for a series that is new.
groups:
  - name: mcalert
    rules:
      - alert: McalertNoReplicaReady
        expr: absent(mcalert_delivery_lease_held{job="mcalert"} == 1)
        for: 30s
        labels: {severity: critical}
        annotations: {summary: No replica can take an alert}

      - alert: McalertReplicaDown
        expr: up{job="mcalert"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: McalertDatabaseUnreachable
        expr: mcalert_delivery_lease_held == 0
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach the database"}

      - alert: McalertCoreUnreachable
        expr: mcalert_sip_live_hops == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot reach the SIP core"}

      - alert: McalertAlertsNotStored
        expr: >-
          increase(mcalert_requests_total{class="alert", status=~"5.."}[5m]) > 0
          or (mcalert_requests_total{class="alert", status=~"5.."}
              unless mcalert_requests_total{class="alert", status=~"5.."} offset 5m)
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} answered an alert or cancel with {{ $labels.status }}"}

      - alert: McalertAlertsRefused
        expr: >-
          increase(mcalert_requests_total{class="alert", status=~"4.."}[5m]) > 0
          or (mcalert_requests_total{class="alert", status=~"4.."}
              unless mcalert_requests_total{class="alert", status=~"4.."} offset 5m)
        labels: {severity: warning}
        annotations: {summary: "An alert or cancel was refused with {{ $labels.status }}"}

      - alert: McalertDeliveriesFailed
        expr: >-
          increase(mcalert_delivery_outcomes_total{kind="raise", state="failed"}[5m]) > 0
          or (mcalert_delivery_outcomes_total{kind="raise", state="failed"}
              unless mcalert_delivery_outcomes_total{kind="raise", state="failed"} offset 5m)
        labels: {severity: warning}
        annotations: {summary: An alert did not reach a recipient and will not be tried again}

      - alert: McalertNoticesUnanswered
        expr: >-
          sum by (job) (rate(mcalert_sip_outcomes_total{result="2xx"}[5m]) or 0 * rate(mcalert_sip_outcomes_total[5m]))
          / (sum by (job) (rate(mcalert_sip_outcomes_total{result!="withdrawn"}[5m])) > 1) < 0.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Only {{ $value | humanizePercentage }} of the requests to clients succeed"}

      - alert: McalertAlertsSlow
        expr: >-
          histogram_quantile(0.95,
            sum by (job, le) (rate(mcalert_request_duration_seconds_bucket{class="alert"}[10m]))) > 0.3
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Storing an alert takes {{ $value | humanizeDuration }}"}

      - alert: McalertSheddingReports
        expr: rate(mcalert_requests_total{class="report", status=~"500"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses location reports"}

      - alert: McalertUntrustedPeer
        expr: increase(mcalert_sip_refusals_total{reason="untrusted"}[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} gets SIP from outside sip.trusted_peers"}

      - alert: McalertLogLinesDropped
        expr: increase(mcalert_log_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} drops log lines"}
