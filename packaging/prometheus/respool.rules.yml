# Alert rules for respool. Name this file under rule_files in prometheus.yml.
# RespoolDown expects the scrape job to be called respool.
groups:
  - name: respool
    rules:
      - alert: RespoolDown
        expr: up{job="respool"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: RespoolPoolIncomplete
        expr: respool_pool_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some keys of pool {{ $labels.pool }} have no live primary. See PROXY NODES."

      - alert: RespoolBackendDown
        expr: respool_backend_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.backend }} is down. PROXY NODES has the cause."

      # Only the errors that are not the client's own doing.
      - alert: RespoolRequestsFailing
        expr: >
          sum without (command, code) (rate(respool_errors_total{code=~"UNAVAILABLE|UNCERTAIN"}[5m]))
          / sum without (command) (rate(respool_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Backends fail over 1% of the commands of tenant {{ $labels.tenant }}."

      - alert: RespoolBackendSlow
        expr: histogram_quantile(0.99, rate(respool_backend_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of backend {{ $labels.backend }} is over 50 ms. See SLOWLOG GET."

      - alert: RespoolTenantThrottled
        expr: >
          sum without (command, code) (rate(respool_errors_total{code="RATELIMITED"}[5m]))
          / sum without (command) (rate(respool_requests_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Rate limits refuse over 1% of the commands of tenant {{ $labels.tenant }}."

      - alert: RespoolTenantNearQuota
        expr: respool_tenant_memory_bytes / respool_tenant_quota_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has used over 90% of its quota."

      - alert: RespoolTenantNearConnectionLimit
        expr: respool_tenant_connections / respool_tenant_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has over 90% of its max_connections."

      - alert: RespoolNearConnectionLimit
        expr: respool_connections / respool_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has over 90% of the clients that it can take."

      - alert: RespoolNearMemoryLimit
        expr: respool_buffered_bytes / respool_max_buffered_bytes > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Buffers fill over 80% of limits.memory, at which clients are dropped."

      - alert: RespoolLoginsFailing
        expr: sum without (reason) (rate(respool_denials_total{event="login_failed"}[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Logins keep failing. The audit log has the users and addresses."

      - alert: RespoolPanicked
        expr: increase(respool_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The logic has panicked. See the log and PROXY GENERATIONS."

      - alert: RespoolChangeRefused
        expr: increase(respool_swaps_total{result="refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The proxy has refused to {{ $labels.kind }}, and runs on unchanged."
