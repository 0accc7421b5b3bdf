# Each job is one cache. docs/metrics.md says what to do about each alert.
groups:
  - name: hedgecache
    rules:
      - alert: HedgecacheRegretGrowing
        # From counters, because the regret gauge jumps when a node restarts.
        expr: |
          (
            sum by (job) (rate(hedgecache_policy_misses_total[10m]))
            - min by (job) (sum by (job, expert) (rate(hedgecache_shadow_misses_total[10m])))
          )
          / (sum by (job) (rate(hedgecache_policy_requests_total[10m])) > 1)
          > 0.05
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} trails its best shadow by {{ $value | humanizePercentage }} of accesses."

      - alert: HedgecacheRedisDown
        expr: hedgecache_redis_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, so after any grace its requests go to the origin."

      - alert: HedgecacheRedisFull
        expr: max by (job) (hedgecache_redis_full) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The Redis of {{ $labels.job }} is full, and refuses new entries."

      - alert: HedgecacheNoCurator
        # A node without Redis cannot tell, and has an alert of its own.
        expr: max by (job) (hedgecache_curator_up and hedgecache_redis_up == 1) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A partition of {{ $labels.job }} has no curator, so nothing is evicted from it."

      - alert: HedgecacheOriginDown
        # Failover and stale entries can hide it from visitors, and from the share of errors.
        expr: min by (job, origin) (hedgecache_origin_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.origin }} takes no connections, or fails its health check."

      - alert: HedgecacheOriginErrors
        expr: |
          sum by (job) (rate(hedgecache_origin_errors_total[5m]))
          / (
            sum by (job) (rate(hedgecache_origin_errors_total{kind!~"cut|5xx"}[5m]))
            + sum by (job) (rate(hedgecache_origin_duration_seconds_count[5m]))
          )
          > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.job }}'s origin requests fail."

      - alert: HedgecacheNodeDown
        expr: up{job=~"hedgecache.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
