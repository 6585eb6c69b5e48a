# Prometheus alert rules for ringfs: see docs/monitoring.md.
#
# Scrape the servers and mounts of one cluster as one job, whose name begins with "ringfs".
# A process that is cut off sees everything as down, so the cluster's rules take the best view.
# "and ringfs_has_leader" leaves out release 0.1.0, which cannot tell that its map is stale.
groups:
  - name: ringfs
    rules:
      - alert: RingfsNoLeader
        expr: max by (job) (ringfs_has_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The cluster has no leader, so every file waits. Run `ringfs status`.

      - alert: RingfsNoQuorum
        expr: max by (job) (ringfs_has_quorum) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Most of the voters do not answer. Start those that `ringfs status` names.

      - alert: RingfsDataUnavailable
        expr: min by (job, class) (ringfs_chains_unavailable and on (job, instance) ringfs_has_leader) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Data at {{ $labels.class }} cannot be reached. `ringfs affected` lists the files.

      - alert: RingfsProblem
        expr: max by (job, kind) (ringfs_notices{severity="problem"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A server reports {{ $labels.kind }}. `ringfs status` gives the next step.

      - alert: RingfsServerDown
        expr: max by (job, server) (ringfs_server_up and on (job, instance) ringfs_has_leader) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.server }} is down. Run `ringfs status`.

      - alert: RingfsTooFewCopies
        expr: min by (job, class) (ringfs_chains_below_depth and on (job, instance) ringfs_has_leader) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Data at {{ $labels.class }} has too few copies. Run `ringfs status`.

      - alert: RingfsCutOff
        expr: ringfs_has_leader == 0 and on (job) max by (job) (ringfs_has_leader) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The cluster has a leader, and {{ $labels.instance }} cannot reach it.

      - alert: RingfsMapStale
        expr: ringfs_map_age_seconds > 60 and on (job, instance) ringfs_has_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The leader answers {{ $labels.instance }}, but its maps do not arrive.

      - alert: RingfsNotScraped
        expr: up{job=~"ringfs.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: No metrics come from {{ $labels.instance }}.

      - alert: RingfsWarning
        expr: max by (job, kind) (ringfs_notices{severity="warning"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A server warns of {{ $labels.kind }}. `ringfs status` gives the next step.

      - alert: RingfsChecksumErrors
        expr: increase(ringfs_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} has damaged pages. Run `ringfs scrub --wait`.

      - alert: RingfsSpaceLow
        expr: ringfs_free_bytes <= 0.1 * (ringfs_free_bytes + ringfs_stored_bytes)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Less than a tenth is free on {{ $labels.instance }}. Delete files, or add a server.

      - alert: RingfsTargetMissed
        expr: min by (job, class) (ringfs_chains_missing_target) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Data at {{ $labels.class }} misses its target. Run `ringfs status`.

      # Half as long again as the default scrub_interval, which leaves time for the pass itself.
      - alert: RingfsScrubOverdue
        expr: max by (job) (ringfs_scrub_age_seconds) > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: No complete scrub has ended for 45 days. Run `ringfs scrub --wait`.
