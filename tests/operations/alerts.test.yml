# For `promtool test rules`: the states that alerts.rs does not bring a real cluster into.
rule_files: [../../packaging/alerts.yml]
evaluation_interval: 1m
tests:
  - name: one process is cut off, and its view raises nothing else
    interval: 1m
    input_series:
      - {series: 'ringfs_has_leader{job="ringfs",instance="a"}', values: 1+0x20}
      - {series: 'ringfs_has_leader{job="ringfs",instance="b"}', values: 0+0x20}
      - {series: 'ringfs_has_quorum{job="ringfs",instance="a"}', values: 1+0x20}
      - {series: 'ringfs_has_quorum{job="ringfs",instance="b"}', values: 0+0x20}
      - {series: 'ringfs_map_age_seconds{job="ringfs",instance="b"}', values: 0+60x20}
      - {series: 'ringfs_server_up{job="ringfs",instance="a",server="s0"}', values: 1+0x20}
      - {series: 'ringfs_server_up{job="ringfs",instance="b",server="s0"}', values: 0+0x20}
      - {series: 'ringfs_chains_unavailable{job="ringfs",instance="a",class="depth 2"}', values: 0+0x20}
      - {series: 'ringfs_chains_unavailable{job="ringfs",instance="b",class="depth 2"}', values: 1680+0x20}
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RingfsCutOff"}', value: 1}
    alert_rule_test:
      - alertname: RingfsCutOff
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: ringfs, instance: b, severity: warning}
            exp_annotations: {summary: "The cluster has a leader, and b cannot reach it."}

  - name: a restart raises nothing
    interval: 1m
    input_series:
      - {series: 'ringfs_has_leader{job="ringfs",instance="a"}', values: 1 0 1 1 1}
      - {series: 'ringfs_server_up{job="ringfs",instance="a",server="s1"}', values: 1 0 0 1 1}
      - {series: 'up{job="ringfs",instance="b"}', values: 1 0 0 1 1}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[5m])', eval_time: 4m, exp_samples: []}

  - name: the stale map of an old mount hides nothing, and another cluster does not either
    interval: 1m
    input_series:
      - {series: 'ringfs_has_leader{job="ringfs",instance="a"}', values: 0+0x5}
      - {series: 'ringfs_has_leader{job="ringfs-other",instance="c"}', values: 1+0x5}
      - {series: 'ringfs_server_up{job="ringfs",instance="a",server="s1"}', values: 0+0x5}
      - {series: 'ringfs_server_up{job="ringfs",instance="old",server="s1"}', values: 1+0x5}
      - {series: 'ringfs_chains_unavailable{job="ringfs",instance="a",class="depth 2"}', values: 1680+0x5}
      - {series: 'ringfs_chains_unavailable{job="ringfs",instance="old",class="depth 2"}', values: 0+0x5}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="RingfsDataUnavailable"}', value: 1}
          - {labels: '{alertname="RingfsNoLeader"}', value: 1}
          - {labels: '{alertname="RingfsServerDown"}', value: 1}

  - name: what only one server knows
    interval: 1m
    input_series:
      - {series: 'ringfs_has_leader{job="ringfs",instance="a"}', values: 1+0x70}
      - {series: 'ringfs_map_age_seconds{job="ringfs",instance="a"}', values: 0+60x70}
      - {series: 'ringfs_notices{job="ringfs",instance="a",kind="damaged_files",severity="problem"}', values: 1+0x70}
      - {series: 'ringfs_notices{job="ringfs",instance="a",kind="blocks_given_up",severity="warning"}', values: 1+0x70}
      - {series: 'ringfs_checksum_errors_total{job="ringfs",instance="a"}', values: 0+0x60 1+0x9}
      - {series: 'ringfs_checksum_errors_total{job="ringfs",instance="long-ago"}', values: 5+0x70}
      - {series: 'ringfs_free_bytes{job="ringfs",instance="a"}', values: 9+0x70}
      - {series: 'ringfs_stored_bytes{job="ringfs",instance="a"}', values: 91+0x70}
      - {series: 'ringfs_free_bytes{job="ringfs",instance="b"}', values: 11+0x70}
      - {series: 'ringfs_stored_bytes{job="ringfs",instance="b"}', values: 89+0x70}
      - {series: 'ringfs_chains_missing_target{job="ringfs",instance="a",class="c"}', values: 3+0x70}
      - {series: 'ringfs_scrub_age_seconds{job="ringfs",instance="a"}', values: 3885000+60x70}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="RingfsChecksumErrors"}', value: 1}
          - {labels: '{alertname="RingfsMapStale"}', value: 1}
          - {labels: '{alertname="RingfsProblem"}', value: 1}
          - {labels: '{alertname="RingfsScrubOverdue"}', value: 1}
          - {labels: '{alertname="RingfsSpaceLow"}', value: 1}
          - {labels: '{alertname="RingfsTargetMissed"}', value: 1}
          - {labels: '{alertname="RingfsWarning"}', value: 1}
