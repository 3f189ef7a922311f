# After a change: promtool test rules alerts.test.yml
# `area` says where to look first, as on the status page.
groups:
  - name: farbus
    rules:
      - alert: FarbusNodeDown
        expr: up{job="farbus"} == 0
        for: 2m
        labels: { severity: critical, area: node }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, so its other alerts are blind."

      # The second line is for nodes of the first release, which only count.
      - alert: FarbusReloadRefused
        expr: |
          farbus_config_last_reload_successful == 0
          or (increase(farbus_config_reloads_total{result="refused"}[30m]) > 0
              unless ignoring (result) farbus_config_last_reload_successful)
        labels: { severity: warning, area: node }
        annotations:
          summary: "{{ $labels.instance }} refused a config. It would not start with that file."

      - alert: FarbusPeerDown
        expr: farbus_peer_up == 0 unless farbus_peer_starting == 1 unless ignoring (role) farbus_partner_up
        for: 1m
        labels: { severity: critical, area: link }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}."

      - alert: FarbusPartnerDown
        expr: farbus_partner_up == 0
        for: 1m
        labels: { severity: '{{ if eq $labels.role "standby" }}warning{{ else }}critical{{ end }}', area: node }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its {{ $labels.role }}, {{ $labels.peer }}."

      - alert: FarbusStandbyOutOfStep
        expr: farbus_standby_in_step == 0
        for: 5m
        labels: { severity: warning, area: node }
        annotations:
          summary: "The standby {{ $labels.peer }} could not serve every site; `farbus status` at the primary says why."

      - alert: FarbusOnBackup
        expr: farbus_peer_path_active{path="backup"} == 1 and ignoring (path) farbus_peer_up == 1
        for: 5m
        labels: { severity: warning, area: link }
        annotations:
          summary: "{{ $labels.instance }} reaches {{ $labels.peer }} only by the backup path."

      - alert: FarbusBackupDown
        expr: farbus_path_up{path="backup"} == 0 and ignoring (path) farbus_peer_up == 1
        for: 10m
        labels: { severity: warning, area: link }
        annotations:
          summary: "{{ $labels.instance }} has no working backup path to {{ $labels.peer }}."

      - alert: FarbusHighLoss
        expr: avg_over_time(farbus_peer_loss_ratio[5m]) > 0.1 and farbus_peer_up == 1
        for: 10m
        labels: { severity: warning, area: link }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the packets from {{ $labels.peer }} are lost."

      - alert: FarbusLinkMissing
        expr: farbus_link_up == 0
        for: 1m
        labels: { severity: critical, area: link }
        annotations:
          summary: "{{ $labels.instance }} cannot open the radio or socket of link {{ $labels.link }}."

      # Set the threshold 10 dB above the sensitivity in your radios' data sheet.
      - alert: FarbusWeakSignal
        expr: avg_over_time(farbus_peer_signal_dbm[10m]) < -90 and farbus_peer_up == 1
        for: 30m
        labels: { severity: warning, area: link }
        annotations:
          summary: "{{ $labels.instance }} hears {{ $labels.peer }} at {{ $value | printf \"%.0f\" }} dBm."

      - alert: FarbusRadioRestarts
        expr: increase(farbus_radio_resets_total[1h]) >= 3
        labels: { severity: warning, area: link }
        annotations:
          summary: "The radio of link {{ $labels.link }} at {{ $labels.instance }} keeps restarting; check its power."

      # Polls get four fifths of the limit. The rest is kept for writes and alarms.
      - alert: FarbusDutyCycleSpent
        expr: avg_over_time(farbus_link_duty_ratio[15m]) > 0.75 * farbus_link_duty_limit_ratio
        for: 15m
        labels: { severity: warning, area: link }
        annotations:
          summary: "Link {{ $labels.link }} at {{ $labels.instance }} is at its duty cycle; poll less often."

      # A station that is no longer asked is no fault, and one behind a dead peer has FarbusPeerDown.
      - alert: FarbusStationSilent
        expr: |
          farbus_station_up == 0
          and on (instance, port, station) increase(farbus_station_requests_total[15m]) > 0
          unless on (instance, peer) farbus_peer_up == 0
        for: 5m
        labels: { severity: critical, area: device }
        annotations:
          summary: "Station {{ $labels.station }} on port {{ $labels.port }} does not answer."

      # The remote_ series in the rules below need `peer_health`.
      - alert: FarbusPortMissing
        expr: farbus_port_up == 0 or (farbus_remote_ports_down > 0 and farbus_peer_up == 1)
        for: 1m
        labels: { severity: critical, area: wire }
        annotations:
          summary: "{{ or $labels.peer $labels.instance }} cannot open {{ or $labels.port \"a port\" }}."

      # At least five, and more than one frame in a hundred.
      - alert: FarbusCrcErrors
        expr: |
          increase(farbus_frames_dropped_total{reason="bad_crc"}[10m]) >= 5
          and ignoring (reason) (
            increase(farbus_frames_dropped_total{reason="bad_crc"}[10m])
            > ignoring (reason, direction) 0.01 * increase(farbus_frames_total{direction="in"}[10m])
          )
        for: 5m
        labels: { severity: warning, area: wire }
        annotations:
          summary: "Frames on port {{ $labels.port }} arrive damaged."

      # More than one in five of the reads that it could have answered. A dead peer has FarbusPeerDown.
      - alert: FarbusCacheMisses
        expr: |
          sum without (result) (rate(farbus_cache_reads_total{result=~"stale|full"}[10m]))
          > 0.2 * sum without (result) (rate(farbus_cache_reads_total{result=~"hit|stale|full"}[10m]))
          unless on (instance) farbus_peer_up == 0
        for: 15m
        labels: { severity: warning, area: link }
        annotations:
          summary: "The cache of port {{ $labels.port }} is too old or full, so reads wait for the link."

      - alert: FarbusSpoolAgeing
        expr: farbus_spool_oldest_age_seconds > 900 or farbus_remote_spool_oldest_age_seconds > 900
        for: 1m
        labels: { severity: warning, area: link }
        annotations:
          summary: "A write has waited {{ $value | humanizeDuration }} at {{ or $labels.peer $labels.instance }}."

      - alert: FarbusWritesSetAside
        expr: farbus_spool_set_aside_entries > 0 or farbus_remote_spool_set_aside_entries > 0
        for: 1m
        labels: { severity: warning, area: device }
        annotations:
          summary: "Writes wait for the operator at {{ or $labels.peer $labels.instance }}; see farbus spool."

      # The faults that no rule above stands for. Each brings its own severity and area.
      - alert: FarbusFault
        expr: |
          farbus_fault{kind!~"out|on_backup|backup_down|lossy|waiting|no_answers"}
          or farbus_fault{kind="out",subject=~"(spool|host) .*"}
        for: 5m
        annotations:
          summary: "{{ $labels.instance }}, {{ $labels.subject }}: {{ $labels.kind }}. farbus status says what to do."
