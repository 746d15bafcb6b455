# The benchmark fills in the ports. There is no admin listener, and no statistics are kept.
stats_config:
  stats_matcher: { reject_all: true }
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: $LISTEN }
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: bench
                settings:
                  op_timeout: 30s
                  enable_redirection: true
                prefix_routes:
                  catch_all_route: { cluster: bench }
  clusters:
    - name: bench
      connect_timeout: 5s
      lb_policy: CLUSTER_PROVIDED
      cluster_type:
        name: envoy.clusters.redis
        typed_config:
          "@type": type.googleapis.com/google.protobuf.Struct
          value: { cluster_refresh_rate: 60s, cluster_refresh_timeout: 5s }
      load_assignment:
        cluster_name: bench
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: $BACKEND0 }
