# Prometheus alert rules for Tariffa. Name this file under rule_files.
groups:
  - name: tariffa
    rules:
      - alert: TariffaRefusesManyRequests
        expr: >
          sum by (instance) (rate(tariffa_requests_total{result!="2001"}[5m]))
          / sum by (instance) (rate(tariffa_requests_total[5m])) > 0.2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than a fifth of requests are refused. The dashboard shows by which code.
      - alert: TariffaCannotCharge
        expr: >
          sum by (instance) (rate(tariffa_requests_total{result=~"3004|4002|5012"}[5m]))
          / sum by (instance) (rate(tariffa_requests_total[5m])) > 0.01
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Requests fail for overload, a limit or the store. The log says which.
      - alert: TariffaAnswersSlowly
        expr: >
          histogram_quantile(0.99,
          sum by (instance, le) (rate(tariffa_request_duration_seconds_bucket[5m]))) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One answer in a hundred takes over 50 ms.
      - alert: TariffaSyncsSlowly
        expr: >
          histogram_quantile(0.99,
          sum by (instance, le) (rate(tariffa_commit_duration_seconds_bucket[5m]))) > 0.02
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One commit in a hundred takes over 20 ms. Look at the disk or at PostgreSQL.
      - alert: TariffaStoreFailed
        expr: increase(tariffa_store_failures_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A commit has failed, and charging has paused. The log says why.
      - alert: TariffaPeerDown
        expr: tariffa_peers_connected < min_over_time(tariffa_peers_connected[10m] offset 30m)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Fewer Diameter peers are connected than half an hour ago.
      - alert: TariffaPartnerDown
        expr: max by (job, realm) (tariffa_partner_connected) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The link to a partner is down, so its users are refused.
      - alert: TariffaDisputedUsage
        expr: increase(tariffa_disputed_reports_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A client has reported far more than it was granted. The charge records show which.
      - alert: TariffaFraud
        expr: increase(tariffa_fraud_alerts_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A fraud rule has tripped. The console's alerts show for whom.
      - alert: TariffaOutboxBacklog
        expr: tariffa_outbox_backlog > 100
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The webhook does not take its notices.
      - alert: TariffaFederationDifference
        expr: max by (job, realm) (tariffa_partner_differences) > 0
        labels: { severity: warning }
        annotations:
          summary: Our records differ from those of a partner. Reconcile to see which.
      - alert: TariffaAuditFailed
        expr: tariffa_audit_problems > 0
        labels: { severity: critical }
        annotations:
          summary: The latest audit found problems. Run tariffa audit to see them.
      - alert: TariffaCatalogRefused
        expr: tariffa_catalog_last_reload_successful == 0
        labels: { severity: warning }
        annotations:
          summary: The catalog on disk has a mistake, and the server would not start with it.
      - alert: TariffaClusterDegraded
        expr: tariffa_cluster_shards_down + tariffa_cluster_partitions_unowned > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A shard is down or a partition has no owner, so some accounts are refused.
      - alert: TariffaClockJumped
        expr: tariffa_clock_jump_seconds != 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The system clock has jumped, and charging goes on without it. Run tariffa clock.
