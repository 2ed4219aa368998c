# promtool test rules: each alarm is quiet before its cause and fires after it.
rule_files: [alarms.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'mcalert_delivery_lease_held{job="mcalert", instance="a"}'
        values: 1x4 0x20
      - series: 'mcalert_delivery_lease_held{job="mcalert", instance="b"}'
        values: 1x9 stale
    alert_rule_test:
      - {alertname: McalertNoReplicaReady, eval_time: 8m}
      - alertname: McalertNoReplicaReady
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No replica can take an alert}

  - interval: 1m
    input_series:
      - series: 'up{job="mcalert", instance="a"}'
        values: 1x4 0x9
    alert_rule_test:
      - {alertname: McalertReplicaDown, eval_time: 4m}
      - alertname: McalertReplicaDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: mcalert, instance: a}
            exp_annotations: {summary: a does not answer}

  - interval: 1m
    input_series:
      - series: 'mcalert_delivery_lease_held{instance="a"}'
        values: 1x4 0x9
    alert_rule_test:
      - {alertname: McalertDatabaseUnreachable, eval_time: 4m}
      - alertname: McalertDatabaseUnreachable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a cannot reach the database}

  - interval: 1m
    input_series:
      - series: 'mcalert_sip_live_hops{instance="a"}'
        values: 2 1x3 0x9
    alert_rule_test:
      - {alertname: McalertCoreUnreachable, eval_time: 4m}
      - alertname: McalertCoreUnreachable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: a cannot reach the SIP core}

  - interval: 1m
    input_series:
      - series: 'mcalert_requests_total{instance="a", class="alert", status="503"}'
        values: _x10 1x20 2x10
    alert_rule_test:
      - {alertname: McalertAlertsNotStored, eval_time: 9m}
      - {alertname: McalertAlertsNotStored, eval_time: 25m}
      - alertname: McalertAlertsNotStored
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, class: alert, status: "503"}
            exp_annotations: {summary: a answered an alert or cancel with 503}
      - alertname: McalertAlertsNotStored
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, class: alert, status: "503"}
            exp_annotations: {summary: a answered an alert or cancel with 503}

  - interval: 1m
    input_series:
      - series: 'mcalert_requests_total{class="alert", status="403"}'
        values: _x10 1x20 2x10
    alert_rule_test:
      - {alertname: McalertAlertsRefused, eval_time: 9m}
      - {alertname: McalertAlertsRefused, eval_time: 25m}
      - alertname: McalertAlertsRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, class: alert, status: "403"}
            exp_annotations: {summary: An alert or cancel was refused with 403}
      - alertname: McalertAlertsRefused
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, class: alert, status: "403"}
            exp_annotations: {summary: An alert or cancel was refused with 403}

  - interval: 1m
    input_series:
      - series: 'mcalert_delivery_outcomes_total{kind="raise", state="failed"}'
        values: _x10 1x20 2x10
    alert_rule_test:
      - {alertname: McalertDeliveriesFailed, eval_time: 9m}
      - {alertname: McalertDeliveriesFailed, eval_time: 25m}
      - alertname: McalertDeliveriesFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, kind: raise, state: failed}
            exp_annotations: {summary: An alert did not reach a recipient and will not be tried again}
      - alertname: McalertDeliveriesFailed
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, kind: raise, state: failed}
            exp_annotations: {summary: An alert did not reach a recipient and will not be tried again}

  - interval: 1m
    input_series:
      - series: 'mcalert_sip_outcomes_total{result="timeout"}'
        values: 0+6x14 100+600x20
    alert_rule_test:
      - {alertname: McalertNoticesUnanswered, eval_time: 14m}
      - alertname: McalertNoticesUnanswered
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Only 0% of the requests to clients succeed}

  - interval: 1m
    input_series:
      - series: 'mcalert_request_duration_seconds_bucket{class="alert", le="0.3"}'
        values: 0+1x9 9x30
      - series: 'mcalert_request_duration_seconds_bucket{class="alert", le="1"}'
        values: 0+1x40
      - series: 'mcalert_request_duration_seconds_bucket{class="alert", le="+Inf"}'
        values: 0+1x40
    alert_rule_test:
      - {alertname: McalertAlertsSlow, eval_time: 9m}
      - alertname: McalertAlertsSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Storing an alert takes 965ms}

  - interval: 1m
    input_series:
      - series: 'mcalert_requests_total{instance="a", class="report", status="500"}'
        values: 0+6x14 100+600x20
    alert_rule_test:
      - {alertname: McalertSheddingReports, eval_time: 14m}
      - alertname: McalertSheddingReports
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, class: report, status: "500"}
            exp_annotations: {summary: a refuses location reports}

  - interval: 1m
    input_series:
      - series: 'mcalert_sip_refusals_total{instance="a", reason="untrusted"}'
        values: 1x9 2+1x9
    alert_rule_test:
      - {alertname: McalertUntrustedPeer, eval_time: 9m}
      - alertname: McalertUntrustedPeer
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: untrusted}
            exp_annotations: {summary: a gets SIP from outside sip.trusted_peers}

  - interval: 1m
    input_series:
      - series: 'mcalert_log_dropped_total{instance="a"}'
        values: 0x9 5x9
    alert_rule_test:
      - {alertname: McalertLogLinesDropped, eval_time: 9m}
      - alertname: McalertLogLinesDropped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a drops log lines}
