# For a scrape job named holdline.
groups:
  - name: holdline
    rules:
      - alert: HoldlineDown
        expr: 'up{job="holdline"} == 0'
        for: 1m
        labels: {severity: critical}
        annotations: {summary: 'The daemon does not answer. Pinned programs go on forwarding.'}
      - alert: HoldlineUnhealthy
        expr: 'holdline_healthy == 0'
        for: 1m
        labels: {severity: critical}
        annotations: {summary: 'A role cannot do its job. See holdline status.'}
      - alert: HoldlineLastReplica
        expr: 'sum by (instance, service) (holdline_service_replica_up) == 1 and count by (instance, service) (holdline_service_replica_up) > 1'
        for: 1m
        labels: {severity: critical}
        annotations: {summary: 'Service {{ $labels.service }} has one replica left.'}
      - alert: HoldlineReplicaDown
        expr: 'holdline_service_replica_up == 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Replica {{ $labels.replica }} of {{ $labels.service }} takes no connections.'}
      - alert: HoldlineNoServer
        expr: 'holdline_service_replica_no_server == 1'
        for: 1m
        labels: {severity: warning}
        annotations: {summary: 'Nothing listens for {{ $labels.service }} on {{ $labels.replica }}. Start its server.'}
      - alert: HoldlineInterfaceDown
        expr: 'holdline_gateway_interface_up == 0 or holdline_replica_interface_up == 0 or holdline_user_plane_interface_up == 0'
        for: 1m
        labels: {severity: critical}
        annotations: {summary: 'Interface {{ $labels.interface }} is down or has no carrier.'}
      - alert: HoldlineEvictions
        expr: 'sum by (instance) (increase(holdline_gateway_events_total{event=~"evicted_(silent|stalled)"}[10m])) > 0'
        for: 0m
        labels: {severity: warning}
        annotations: {summary: 'Replicas have been dropped from connections.'}
      - alert: HoldlineLastMember
        expr: 'holdline_service_last_member_connections > 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Connections to {{ $labels.service }} would not survive another failure. See holdline flow list.'}
      - alert: HoldlineReplicaDiffers
        expr: 'increase(holdline_service_replica_differences_total[10m]) > 0'
        for: 0m
        labels: {severity: warning}
        annotations: {summary: 'Replica {{ $labels.replica }} of {{ $labels.service }} gives other replies than the lead. See holdline status.'}
      - alert: HoldlineCompareOff
        expr: 'holdline_service_compares == 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Service {{ $labels.service }} compares nothing, so a failover splices replies that differ.'}
      - alert: HoldlineUncompared
        expr: 'holdline_service_uncompared_connections > 0'
        for: 15m
        labels: {severity: warning}
        annotations: {summary: 'Connections to {{ $labels.service }} are not compared. Upgrade its replicas.'}
      - alert: HoldlineResetUnproven
        expr: 'increase(holdline_gateway_events_total{event="reset_unproven"}[10m]) > 0'
        for: 0m
        labels: {severity: critical}
        annotations: {summary: 'Connections were reset: the lead was lost, and no member could be shown to equal it.'}
      - alert: HoldlineResetSilent
        expr: 'increase(holdline_gateway_events_total{event="reset_silent"}[10m]) > 0'
        for: 0m
        labels: {severity: critical}
        annotations: {summary: 'Connections were reset: the host of their last member stopped answering.'}
      - alert: HoldlineResetUnwitnessed
        expr: 'increase(holdline_gateway_events_total{event="reset_unwitnessed"}[10m]) > 0'
        for: 0m
        labels: {severity: critical}
        annotations: {summary: 'Connections were reset: gateway and lead were lost together, and clients may have bytes that no survivor has compared.'}
      - alert: HoldlineResumedUnwitnessed
        expr: 'increase(holdline_gateway_events_total{event="resumed_unwitnessed"}[10m]) > 0'
        for: 0m
        labels: {severity: warning}
        annotations: {summary: 'Gateway and lead were lost together. Connections went on because their clients showed no byte beyond those compared.'}
      - alert: HoldlineUnannounced
        expr: 'rate(holdline_gateway_dropped_packets_total{reason="unannounced"}[5m]) > 1'
        for: 10m
        labels: {severity: warning}
        annotations: {summary: 'Replies overtake or lose their checkpoints on the back segment, and are resent. Clear xps_cpus on the replicas.'}
      - alert: HoldlineTableNearlyFull
        expr: 'holdline_gateway_connections / holdline_gateway_connections_limit > 0.9'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Raise max_connections.'}
      - alert: HoldlinePoolMemberDown
        expr: 'holdline_pool_member_up == 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Member {{ $labels.member }} of {{ $labels.pool }} is passed over.'}
      - alert: HoldlineReplicasDiverge
        expr: 'increase(holdline_shim_divergences_total[10m]) > 0 or increase(holdline_service_replica_divergences_total[10m]) > 0'
        for: 0m
        labels: {severity: warning}
        annotations: {summary: 'Replicas of a server give different replies.'}
      - alert: HoldlineStorePeerDown
        expr: 'holdline_store_peers_up < holdline_store_peers'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Some keys have fewer than three copies.'}
      - alert: HoldlineUnpaired
        expr: 'holdline_agent_paired == 0 and max_over_time(holdline_agent_paired[1d]) == 1 or holdline_e2_paired == 0 and max_over_time(holdline_e2_paired[1d]) == 1'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'A crash would now end SCTP associations.'}
      - alert: HoldlineCoreWaits
        expr: 'sum by (instance) (rate(holdline_core_abandoned_requests_total[2m])) > 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'Requests wait for the session store or a peer.'}
      - alert: HoldlineTunnelsStale
        expr: 'holdline_user_plane_in_step == 0'
        for: 1m
        labels: {severity: warning}
        annotations: {summary: 'New and moving phones get no tunnel.'}
      - alert: HoldlineXappSheds
        expr: 'sum by (instance) (rate(holdline_xapp_events_total{event=~"shed_.*"}[2m])) > 0'
        for: 5m
        labels: {severity: warning}
        annotations: {summary: 'An xApp member drops messages.'}
