# promtool test rules. In each case all is well for half an hour, and then it is not.
rule_files: [../packaging/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'tariffa_requests_total{result="2001",instance="a"}'
        values: 0+600x60
      - series: 'tariffa_requests_total{result="4012",instance="a"}'
        values: 0+6x30 780+600x30
    alert_rule_test:
      - { alertname: TariffaRefusesManyRequests, eval_time: 29m }
      - alertname: TariffaRefusesManyRequests
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: More than a fifth of requests are refused. The dashboard shows by which code.
  - interval: 1m
    input_series:
      - series: 'tariffa_requests_total{result="2001",instance="a"}'
        values: 0+600x60
      - series: 'tariffa_requests_total{result="3004",instance="a"}'
        values: 0x30 60+60x30
    alert_rule_test:
      - { alertname: TariffaCannotCharge, eval_time: 29m }
      - alertname: TariffaCannotCharge
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Requests fail for overload, a limit or the store. The log says which.
  - interval: 1m
    input_series:
      - series: 'tariffa_request_duration_seconds_bucket{le="0.005",instance="a"}'
        values: 0+600x30 18000x30
      - series: 'tariffa_request_duration_seconds_bucket{le="0.25",instance="a"}'
        values: 0+600x61
      - series: 'tariffa_request_duration_seconds_bucket{le="+Inf",instance="a"}'
        values: 0+600x61
    alert_rule_test:
      - { alertname: TariffaAnswersSlowly, eval_time: 29m }
      - alertname: TariffaAnswersSlowly
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: One answer in a hundred takes over 50 ms.
  - interval: 1m
    input_series:
      - series: 'tariffa_commit_duration_seconds_bucket{le="0.005",instance="a"}'
        values: 0+600x30 18000x30
      - series: 'tariffa_commit_duration_seconds_bucket{le="0.25",instance="a"}'
        values: 0+600x61
      - series: 'tariffa_commit_duration_seconds_bucket{le="+Inf",instance="a"}'
        values: 0+600x61
    alert_rule_test:
      - { alertname: TariffaSyncsSlowly, eval_time: 29m }
      - alertname: TariffaSyncsSlowly
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: One commit in a hundred takes over 20 ms. Look at the disk or at PostgreSQL.
  - interval: 1m
    input_series:
      - series: 'tariffa_store_failures_total{instance="a"}'
        values: 0x40 1x20
    alert_rule_test:
      - { alertname: TariffaStoreFailed, eval_time: 29m }
      - alertname: TariffaStoreFailed
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: A commit has failed, and charging has paused. The log says why.
  - interval: 1m
    input_series:
      - series: 'tariffa_peers_connected{instance="a"}'
        values: 2x10 3 2x30 1x20
    alert_rule_test:
      - { alertname: TariffaPeerDown, eval_time: 29m }
      - alertname: TariffaPeerDown
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Fewer Diameter peers are connected than half an hour ago.
  - interval: 1m
    input_series:
      - series: 'tariffa_partner_connected{realm="b.example",instance="a"}'
        values: 1x30 0x30
    alert_rule_test:
      - { alertname: TariffaPartnerDown, eval_time: 29m }
      - alertname: TariffaPartnerDown
        eval_time: 54m
        exp_alerts:
          - exp_labels: { realm: b.example, severity: warning }
            exp_annotations:
              summary: The link to a partner is down, so its users are refused.
  - interval: 1m
    input_series:
      - series: 'tariffa_disputed_reports_total{instance="a"}'
        values: 0x30 1x30
    alert_rule_test:
      - { alertname: TariffaDisputedUsage, eval_time: 29m }
      - alertname: TariffaDisputedUsage
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: A client has reported far more than it was granted. The charge records show which.
  - interval: 1m
    input_series:
      - series: 'tariffa_outbox_backlog{instance="a"}'
        values: 0x15 500x5 0x8 500x30
    alert_rule_test:
      - { alertname: TariffaOutboxBacklog, eval_time: 29m }
      - alertname: TariffaOutboxBacklog
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The webhook does not take its notices.
  - interval: 1m
    input_series:
      - series: 'tariffa_partner_differences{realm="b.example",instance="a"}'
        values: 0x30 2x30
    alert_rule_test:
      - { alertname: TariffaFederationDifference, eval_time: 29m }
      - alertname: TariffaFederationDifference
        eval_time: 54m
        exp_alerts:
          - exp_labels: { realm: b.example, severity: warning }
            exp_annotations:
              summary: Our records differ from those of a partner. Reconcile to see which.
  - interval: 1m
    input_series:
      - series: 'tariffa_audit_problems{instance="a"}'
        values: 0x30 1x30
    alert_rule_test:
      - { alertname: TariffaAuditFailed, eval_time: 29m }
      - alertname: TariffaAuditFailed
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: The latest audit found problems. Run tariffa audit to see them.
  - interval: 1m
    input_series:
      - series: 'tariffa_catalog_last_reload_successful{instance="a"}'
        values: 1x30 0x30
    alert_rule_test:
      - { alertname: TariffaCatalogRefused, eval_time: 29m }
      - alertname: TariffaCatalogRefused
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The catalog on disk has a mistake, and the server would not start with it.
  - interval: 1m
    input_series:
      - series: 'tariffa_cluster_shards_down{instance="a"}'
        values: 0x30 1x30
      - series: 'tariffa_cluster_partitions_unowned{instance="a"}'
        values: 0x60
    alert_rule_test:
      - { alertname: TariffaClusterDegraded, eval_time: 29m }
      - alertname: TariffaClusterDegraded
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: A shard is down or a partition has no owner, so some accounts are refused.
  - interval: 1m
    input_series:
      - series: 'tariffa_clock_jump_seconds{instance="a"}'
        values: 0x30 -7200x30
    alert_rule_test:
      - { alertname: TariffaClockJumped, eval_time: 29m }
      - alertname: TariffaClockJumped
        eval_time: 54m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: The system clock has jumped, and charging goes on without it. Run tariffa clock.
  - interval: 1m
    input_series:
      - series: 'tariffa_fraud_alerts_total{instance="a"}'
        values: 0x30 1x30
    alert_rule_test:
      - { alertname: TariffaFraud, eval_time: 29m }
      - alertname: TariffaFraud
        eval_time: 33m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: A fraud rule has tripped. The console's alerts show for whom.
