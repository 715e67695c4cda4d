# Prometheus alert rules. docs/troubleshooting.md says what to do about each.
groups:
  - name: mbms
    rules:
      - alert: MbmsProcessDown
        expr: up{job="mbms"} == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }

      - alert: MbmsNotReady
        expr: mbms_ready == 0 unless mbms_leader == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.process }} cannot do its job; its /readyz says why" }

      - alert: MbmsNoLeader
        expr: max by (job, process) (mbms_leader) == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Every {{ $labels.process }} process stands by" }

      - alert: MbmsStoreDown
        expr: mbms_store_up == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.process }} cannot store its state" }

      - alert: MbmsDataPlaneUnreachable
        expr: mbms_dataplane_up == 0
        for: 30s
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.process }} cannot program {{ $labels.dataplane }}" }

      - alert: MbmsRestarting
        expr: changes(mbms_start_time_seconds[15m]) > 2
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.process }} keeps restarting" }

      - alert: MbmsPeerLost
        expr: mbms_peer_connected == 0 and max_over_time(mbms_peer_connected[1h]) == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.process }} has lost its connection to {{ $labels.peer }}" }

      - alert: MbmsBearersRefused
        expr: increase(mbms_bearer_requests_total{outcome="refused"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.process }} refuses bearer requests; its log says why" }

      - alert: MbmsBearerNotOnAir
        expr: mbms_mcptt_bearers_inactive > 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} bearers of the participating function are not set up" }

      - alert: MbmsAnnouncementsFailing
        expr: rate(mbms_mcptt_announcements_total{outcome="failed"}[5m]) > ignoring (outcome) rate(mbms_mcptt_announcements_total{outcome="sent"}[5m])
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Most announcements do not reach their users" }

      - alert: MbmsFlowsBlocked
        expr: mbms_flows_blocked > 0 unless mbms_standing_by == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} flows have no next hop" }

      # Left out are the drops that are part of normal work.
      - alert: MbmsDroppingVoice
        expr: |
          rate(mbms_packets_dropped_total{reason!~"duplicate|empty|unmapped"}[2m])
            > ignoring (reason) group_left 0.001 * rate(mbms_packets_received_total[2m])
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "More than 0.1% of the packets are dropped as {{ $labels.reason }}" }

      - alert: MbmsClosingPdusLost
        expr: rate(mbms_sync_closing_lost_total[2m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "SYNC sequences stay unclosed, so eNBs may mute their whole MCH" }

      - alert: MbmsWorkerOverloaded
        expr: rate(mbms_worker_busy_seconds_total[2m]) > 0.7
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Worker {{ $labels.worker }} is more than 70% busy" }

      - alert: MbmsSlowXdpMode
        expr: mbms_interface_info{attach_mode="generic"}
        for: 5m
        labels: { severity: info }
        annotations: { summary: "{{ $labels.interface }} runs generic XDP" }

      - alert: MbmsClockStepped
        expr: increase(mbms_clock_steps_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The system clock was stepped, and SYNC timestamps jumped with it" }

      - alert: MbmsFramesLeaked
        expr: mbms_frames_leaked_total > 0
        labels: { severity: warning }
        annotations: { summary: "The data plane has lost track of packet buffers, which is a bug" }
