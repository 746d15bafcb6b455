# Alert rules for proxies of a fleet, beside respool.rules.yml.
groups:
  - name: respool-fleet
    rules:
      - alert: RespoolEtcdUnreachable
        expr: respool_etcd_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost etcd. It serves, but follows no change."

      - alert: RespoolFleetConfigRefused
        expr: respool_fleet_refusing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses its fleet's config. See respoolctl status."

      - alert: RespoolFleetLibrariesDiffer
        expr: >
          count by (fleet) (count by (fleet, sha256, version)
          (respool_info * on (job, instance) group_left (fleet) respool_fleet_revision)) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The proxies of fleet {{ $labels.fleet }} run different libraries. See respoolctl status."
