# For `promtool test rules`. Each job or instance is one situation; only those listed may alert.
rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - name: regret counts against the best shadow over all nodes, given enough traffic
    interval: 1m
    input_series:
      - {series: 'hedgecache_policy_requests_total{job="behind",instance="a"}', values: 0+500x60}
      - {series: 'hedgecache_policy_requests_total{job="behind",instance="b"}', values: 0+500x60}
      - {series: 'hedgecache_policy_misses_total{job="behind",instance="a"}', values: 0+200x60}
      - {series: 'hedgecache_policy_misses_total{job="behind",instance="b"}', values: 0+200x60}
      - {series: 'hedgecache_shadow_misses_total{job="behind",instance="a",expert="arc"}', values: 0+100x60}
      - {series: 'hedgecache_shadow_misses_total{job="behind",instance="b",expert="arc"}', values: 0+200x60}
      - {series: 'hedgecache_shadow_misses_total{job="behind",instance="a",expert="lru"}', values: 0+400x60}
      - {series: 'hedgecache_shadow_misses_total{job="behind",instance="b",expert="lru"}', values: 0+100x60}
      - {series: 'hedgecache_policy_requests_total{job="close"}', values: 0+1000x60}
      - {series: 'hedgecache_policy_misses_total{job="close"}', values: 0+320x60}
      - {series: 'hedgecache_shadow_misses_total{job="close",expert="lru"}', values: 0+300x60}
      - {series: 'hedgecache_policy_requests_total{job="quiet"}', values: 0+10x60}
      - {series: 'hedgecache_policy_misses_total{job="quiet"}', values: 0+9x60}
      - {series: 'hedgecache_shadow_misses_total{job="quiet",expert="lru"}', values: 0+1x60}
      - {series: 'hedgecache_policy_requests_total{job="restarted"}', values: 0+1000x20 0+1000x39}
      - {series: 'hedgecache_policy_misses_total{job="restarted"}', values: 0+300x20 0+300x39}
      - {series: 'hedgecache_shadow_misses_total{job="restarted",expert="lru"}', values: 0+400x20 0+400x39}
    alert_rule_test:
      - {alertname: HedgecacheRegretGrowing, eval_time: 25m, exp_alerts: []}
      - alertname: HedgecacheRegretGrowing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: behind, severity: warning}
            exp_annotations: {summary: behind trails its best shadow by 10% of accesses.}

  - name: a lost Redis raises one alert, and a lost curator another
    interval: 1m
    input_series:
      - {series: 'hedgecache_redis_up{job="cut-off",instance="a"}', values: 1 0 0 0 1}
      - {series: 'hedgecache_curator_up{job="cut-off",instance="a"}', values: 1 0 0 0 1}
      - {series: 'hedgecache_redis_up{job="blip",instance="b"}', values: 1 1 1 0 1}
      - {series: 'hedgecache_redis_up{job="leaderless",instance="c"}', values: 1 1 1 1 1}
      - {series: 'hedgecache_curator_up{job="leaderless",instance="c"}', values: 1 0 0 0 1}
      - {series: 'hedgecache_redis_up{job="handover",instance="d"}', values: 1 1 1 1 1}
      - {series: 'hedgecache_curator_up{job="handover",instance="d"}', values: 1 1 1 0 1}
    alert_rule_test:
      - alertname: HedgecacheRedisDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: cut-off, instance: a, severity: critical}
            exp_annotations: {summary: "a cannot reach Redis, so after any grace its requests go to the origin."}
      - alertname: HedgecacheNoCurator
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: leaderless, severity: critical}
            exp_annotations:
              summary: A partition of leaderless has no curator, so nothing is evicted from it.
      - {alertname: HedgecacheRedisDown, eval_time: 4m, exp_alerts: []}
      - {alertname: HedgecacheNoCurator, eval_time: 4m, exp_alerts: []}

  - name: origin errors are a share of the requests that went to it
    interval: 1m
    input_series:
      - {series: 'hedgecache_origin_errors_total{job="dead",kind="unreachable"}', values: 0+50x20}
      - {series: 'hedgecache_origin_duration_seconds_count{job="dead"}', values: 0+0x20}
      - {series: 'hedgecache_origin_errors_total{job="flaky",kind="timeout"}', values: 0+10x20}
      - {series: 'hedgecache_origin_errors_total{job="flaky",kind="cut"}', values: 0+10x20}
      - {series: 'hedgecache_origin_duration_seconds_count{job="flaky"}', values: 0+90x20}
      - {series: 'hedgecache_origin_errors_total{job="sound",kind="timeout"}', values: 0+1x20}
      - {series: 'hedgecache_origin_duration_seconds_count{job="sound"}', values: 0+99x20}
      - {series: 'hedgecache_origin_errors_total{job="idle",kind="timeout"}', values: 0+0x20}
      - {series: 'hedgecache_origin_duration_seconds_count{job="idle"}', values: 0+0x20}
    alert_rule_test:
      - {alertname: HedgecacheOriginErrors, eval_time: 4m, exp_alerts: []}
      - alertname: HedgecacheOriginErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: dead, severity: critical}
            exp_annotations: {summary: 100% of dead's origin requests fail.}
          - exp_labels: {job: flaky, severity: critical}
            exp_annotations: {summary: 20% of flaky's origin requests fail.}

  - name: a full Redis and a dead address raise one alert each, however many nodes see them
    interval: 1m
    input_series:
      - {series: 'hedgecache_redis_full{job="full",instance="a"}', values: 1x6}
      - {series: 'hedgecache_redis_full{job="full",instance="b"}', values: 1x6}
      - {series: 'hedgecache_redis_full{job="blip",instance="c"}', values: 0x4 1 1}
      - {series: 'hedgecache_origin_up{job="site",instance="a",origin="dead"}', values: 0x6}
      - {series: 'hedgecache_origin_up{job="site",instance="b",origin="dead"}', values: 0x6}
      - {series: 'hedgecache_origin_up{job="site",instance="a",origin="restarting"}', values: 1x5 0}
    alert_rule_test:
      - alertname: HedgecacheRedisFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: full, severity: warning}
            exp_annotations: {summary: "The Redis of full is full, and refuses new entries."}
      - alertname: HedgecacheOriginDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: site, origin: dead, severity: critical}
            exp_annotations: {summary: "dead takes no connections, or fails its health check."}

  - name: only our own silent nodes are reported
    interval: 1m
    input_series:
      - {series: 'up{job="hedgecache",instance="a"}', values: 1 0 0 0}
      - {series: 'up{job="hedgecache",instance="b"}', values: 1 1 1 1}
      - {series: 'up{job="printer",instance="c"}', values: 0 0 0 0}
    alert_rule_test:
      - alertname: HedgecacheNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: hedgecache, instance: a, severity: critical}
            exp_annotations: {summary: a does not answer scrapes.}
