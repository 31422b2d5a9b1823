# Example rules. The first group needs a scrape of `plait page`, and the second of the nodes and the mounts.
groups:
  - name: plait-cluster
    rules:
      - alert: PlaitDataLost
        expr: plait_cluster_files{condition=~"lost|damaged"} > 0
        labels: {severity: critical}
        annotations: {summary: "No good copy is left of a part of some files. `plait status` names them."}
      - alert: PlaitDoesNotAnswer
        expr: plait_cluster_answers == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The metadata servers have no leader. Start more than half of them."}
      - alert: PlaitServerDown
        expr: plait_cluster_server_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.name }} is down. Start it, or run `plait node remove`."}
      - alert: PlaitNotHealing
        expr: plait_cluster_files{condition="degraded"} > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Files have lacked a copy for an hour. Add servers or room, or raise copy_rate."}
      - alert: PlaitFillingUp
        expr: plait_cluster_available_bytes / plait_cluster_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Less than a tenth of the room is left. Delete snapshots or files, or add a server."}
      - alert: PlaitSnapshotsFailing
        expr: plait_cluster_schedule_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The schedule {{ $labels.schedule }} fails. `plait snapshot schedule` says why."}
  - name: plait-hosts
    rules:
      - alert: PlaitNotReady
        expr: plait_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot do its work. Its /readyz says why."}
      - alert: PlaitKeyNotRenewed
        expr: plait_key_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The key of {{ $labels.instance }} runs out within 30 days. Run `plait doctor` there."}
      - alert: PlaitDiskRots
        expr: increase(plait_io_mended_blocks_total[1d]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has mended damaged blocks. Check its disk."}
      - alert: PlaitClientEvicted
        expr: increase(plait_meta_evictions_total[15m]) > 0
        labels: {severity: info}
        annotations: {summary: "A client was evicted, and may have lost what it had not synced. See the leader's log."}
