# promtool test rules respool.rules.test.yml
# Each alert has a series that must fire it and one that must not.
rule_files: [respool.rules.yml]
tests:
  - name: health
    interval: 1m
    input_series:
      - {series: 'up{job="respool",instance="bad"}', values: 0x10}
      - {series: 'up{job="respool",instance="good"}', values: 1x10}
      - {series: 'respool_pool_ready{pool="bad"}', values: 0x10}
      - {series: 'respool_pool_ready{pool="good"}', values: 1x9 0}
      - {series: 'respool_backend_up{backend="bad"}', values: 0x10}
      - {series: 'respool_backend_up{backend="good"}', values: 1x7 0x2}
      - {series: 'respool_panics_total{instance="bad"}', values: 0x5 1x4}
      - {series: 'respool_panics_total{instance="good"}', values: 3x10}
      - {series: 'respool_swaps_total{kind="reload",result="refused"}', values: 0x5 1x4}
      - {series: 'respool_swaps_total{kind="upgrade",result="ok"}', values: 0+1x10}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="RespoolDown",job="respool",instance="bad"}', value: 1}
          - {labels: '{alertname="RespoolPoolIncomplete",pool="bad"}', value: 1}
          - {labels: '{alertname="RespoolBackendDown",backend="bad"}', value: 1}
          - {labels: '{alertname="RespoolPanicked",instance="bad"}', value: 1}
          - {labels: '{alertname="RespoolChangeRefused",kind="reload",result="refused"}', value: 1}

  - name: traffic
    interval: 1m
    input_series:
      - {series: 'respool_requests_total{tenant="failing",command="get"}', values: 0+500x20}
      - {series: 'respool_requests_total{tenant="failing",command="set"}', values: 0+500x20}
      - {series: 'respool_errors_total{tenant="failing",command="get",code="UNAVAILABLE"}', values: 0+8x20}
      - {series: 'respool_errors_total{tenant="failing",command="set",code="UNCERTAIN"}', values: 0+8x20}
      - {series: 'respool_requests_total{tenant="greedy",command="get"}', values: 0+1000x20}
      - {series: 'respool_errors_total{tenant="greedy",command="get",code="RATELIMITED"}', values: 0+50x20}
      - {series: 'respool_requests_total{tenant="good",command="get"}', values: 0+1000x20}
      - {series: 'respool_errors_total{tenant="good",command="get",code="WRONGTYPE"}', values: 0+500x20}
      - {series: 'respool_errors_total{tenant="good",command="get",code="UNAVAILABLE"}', values: 0+5x20}
      - {series: 'respool_errors_total{tenant="good",command="get",code="RATELIMITED"}', values: 0+5x20}
      - {series: 'respool_backend_duration_seconds_bucket{backend="bad",le="0.05"}', values: 0+950x20}
      - {series: 'respool_backend_duration_seconds_bucket{backend="bad",le="0.1"}', values: 0+1000x20}
      - {series: 'respool_backend_duration_seconds_bucket{backend="bad",le="+Inf"}', values: 0+1000x20}
      - {series: 'respool_backend_duration_seconds_bucket{backend="good",le="0.05"}', values: 0+995x20}
      - {series: 'respool_backend_duration_seconds_bucket{backend="good",le="+Inf"}', values: 0+1000x20}
      - {series: 'respool_denials_total{event="login_failed",reason="throttled"}', values: 0+60x20}
      - {series: 'respool_denials_total{event="denied",reason="key"}', values: 0+60x20}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RespoolRequestsFailing",tenant="failing"}', value: 1}
          - {labels: '{alertname="RespoolTenantThrottled",tenant="greedy"}', value: 1}
          - {labels: '{alertname="RespoolBackendSlow",backend="bad"}', value: 1}
          - {labels: '{alertname="RespoolLoginsFailing",event="login_failed"}', value: 1}
    alert_rule_test:
      - alertname: RespoolRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: failing}
            exp_annotations: {summary: Backends fail over 1% of the commands of tenant failing.}

  - name: limits
    interval: 1m
    input_series:
      - {series: 'respool_tenant_memory_bytes{tenant="bad"}', values: 95x12}
      - {series: 'respool_tenant_quota_bytes{tenant="bad"}', values: 100x12}
      - {series: 'respool_tenant_memory_bytes{tenant="good"}', values: 85x12}
      - {series: 'respool_tenant_quota_bytes{tenant="good"}', values: 100x12}
      - {series: 'respool_tenant_connections{tenant="bad"}', values: 10x12}
      - {series: 'respool_tenant_max_connections{tenant="bad"}', values: 10x12}
      - {series: 'respool_tenant_connections{tenant="good"}', values: 5000x12}
      - {series: 'respool_connections{instance="bad"}', values: 95x12}
      - {series: 'respool_max_connections{instance="bad"}', values: 100x12}
      - {series: 'respool_connections{instance="good"}', values: 85x12}
      - {series: 'respool_max_connections{instance="good"}', values: 100x12}
      - {series: 'respool_buffered_bytes{instance="bad"}', values: 85x12}
      - {series: 'respool_max_buffered_bytes{instance="bad"}', values: 100x12}
      - {series: 'respool_buffered_bytes{instance="good"}', values: 75x12}
      - {series: 'respool_max_buffered_bytes{instance="good"}', values: 100x12}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="RespoolTenantNearQuota",tenant="bad"}', value: 1}
          - {labels: '{alertname="RespoolTenantNearConnectionLimit",tenant="bad"}', value: 1}
          - {labels: '{alertname="RespoolNearConnectionLimit",instance="bad"}', value: 1}
          - {labels: '{alertname="RespoolNearMemoryLimit",instance="bad"}', value: 1}
