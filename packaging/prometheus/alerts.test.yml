# Each case has a series that must fire, beside those that look alike and must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node that cannot be scraped, and not another job's
    interval: 1m
    input_series:
      - { series: 'up{job="farbus",instance="centre"}', values: 1 0x9 }
      - { series: 'up{job="other",instance="printer"}', values: 0x10 }
    alert_rule_test:
      - { alertname: FarbusNodeDown, eval_time: 2m }
      - alertname: FarbusNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: farbus, instance: centre, severity: critical, area: node }
            exp_annotations: { summary: "centre cannot be scraped, so its other alerts are blind." }

  - name: a refused reload, for half an hour
    interval: 1m
    input_series:
      - { series: 'farbus_config_reloads_total{instance="centre",result="refused"}', values: 0 1x40 }
      - { series: 'farbus_config_reloads_total{instance="centre",result="applied"}', values: 0+1x40 }
    alert_rule_test:
      - alertname: FarbusReloadRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, result: refused, severity: warning, area: node }
            exp_annotations: { summary: centre refused a config. It would not start with that file. }
      - { alertname: FarbusReloadRefused, eval_time: 35m }

  - name: a peer that stays down, and not one that blinks
    interval: 1m
    input_series:
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1 0 0 0 1 }
      - { series: 'farbus_peer_up{instance="centre",peer="well"}', values: 1 1 0 1 1 }
    alert_rule_test:
      - alertname: FarbusPeerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, severity: critical, area: link }
            exp_annotations: { summary: centre cannot reach pump. }
      - { alertname: FarbusPeerDown, eval_time: 4m }

  - name: backup and loss, only for a peer that is up
    interval: 1m
    input_series:
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1x20 }
      - { series: 'farbus_peer_path_active{instance="centre",peer="pump",path="backup"}', values: 1x20 }
      - { series: 'farbus_peer_loss_ratio{instance="centre",peer="pump"}', values: 0.25x20 }
      - { series: 'farbus_peer_up{instance="centre",peer="dead"}', values: 0x20 }
      - { series: 'farbus_peer_path_active{instance="centre",peer="dead",path="backup"}', values: 1x20 }
      - { series: 'farbus_peer_loss_ratio{instance="centre",peer="dead"}', values: 1x20 }
      - { series: 'farbus_peer_up{instance="centre",peer="well"}', values: 1x20 }
      - { series: 'farbus_peer_path_active{instance="centre",peer="well",path="main"}', values: 1x20 }
      - { series: 'farbus_peer_loss_ratio{instance="centre",peer="well"}', values: 0.02x9 0.9 0.02x9 }
    alert_rule_test:
      - alertname: FarbusOnBackup
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, path: backup, severity: warning, area: link }
            exp_annotations: { summary: centre reaches pump only by the backup path. }
      - alertname: FarbusHighLoss
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, severity: warning, area: link }
            exp_annotations: { summary: 25% of the packets from pump are lost. }

  - name: a silent station, and not one that answers, was asked once or is behind a dead peer
    interval: 1m
    input_series:
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1x10 }
      - { series: 'farbus_peer_up{instance="centre",peer="dead"}', values: 0x10 }
      - { series: 'farbus_station_up{instance="centre",port="bus",station="2",peer="pump"}', values: 0x10 }
      - { series: 'farbus_station_up{instance="centre",port="bus",station="3",peer="pump"}', values: 1x10 }
      - { series: 'farbus_station_up{instance="centre",port="bus",station="4",peer="pump"}', values: 0x10 }
      - { series: 'farbus_station_up{instance="centre",port="bus",station="5",peer="dead"}', values: 0x10 }
      - { series: 'farbus_station_requests_total{instance="centre",port="bus",station="2"}', values: 0+9x10 }
      - { series: 'farbus_station_requests_total{instance="centre",port="bus",station="3"}', values: 0+9x10 }
      - { series: 'farbus_station_requests_total{instance="centre",port="bus",station="4"}', values: 1x10 }
      - { series: 'farbus_station_requests_total{instance="centre",port="bus",station="5"}', values: 0+9x10 }
    alert_rule_test:
      - alertname: FarbusStationSilent
        eval_time: 8m
        exp_alerts:
          - exp_labels: { instance: centre, port: bus, station: "2", peer: pump, severity: critical, area: device }
            exp_annotations: { summary: Station 2 on port bus does not answer. }

  - name: missing devices, here and in a report that is not out of date
    interval: 1m
    input_series:
      - { series: 'farbus_link_up{instance="centre",link="radio"}', values: 0x5 }
      - { series: 'farbus_link_up{instance="centre",link="wan"}', values: 1x5 }
      - { series: 'farbus_port_up{instance="centre",port="bus"}', values: 0x5 }
      - { series: 'farbus_port_up{instance="centre",port="scada"}', values: 1x5 }
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1x5 }
      - { series: 'farbus_remote_ports_down{instance="centre",peer="pump"}', values: 1x5 }
      - { series: 'farbus_peer_up{instance="centre",peer="dead"}', values: 0x5 }
      - { series: 'farbus_remote_ports_down{instance="centre",peer="dead"}', values: 1x5 }
    alert_rule_test:
      - alertname: FarbusLinkMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, link: radio, severity: critical, area: link }
            exp_annotations: { summary: centre cannot open the radio or socket of link radio. }
      - alertname: FarbusPortMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, port: bus, severity: critical, area: wire }
            exp_annotations: { summary: centre cannot open bus. }
          - exp_labels: { instance: centre, peer: pump, severity: critical, area: wire }
            exp_annotations: { summary: pump cannot open a port. }

  - name: CRC errors, also with no good frame at all, and not a trace on a busy bus or a single one
    interval: 1m
    input_series:
      - { series: 'farbus_frames_dropped_total{port="deaf",reason="bad_crc"}', values: 0+10x15 }
      - { series: 'farbus_frames_total{port="deaf",direction="in"}', values: 0x15 }
      - { series: 'farbus_frames_dropped_total{port="busy",reason="bad_crc"}', values: 0+2x15 }
      - { series: 'farbus_frames_total{port="busy",direction="in"}', values: 0+1000x15 }
      - { series: 'farbus_frames_dropped_total{port="quiet",reason="bad_crc"}', values: 0x3 1x11 }
      - { series: 'farbus_frames_total{port="quiet",direction="in"}', values: 0+1x15 }
    alert_rule_test:
      - alertname: FarbusCrcErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: { port: deaf, reason: bad_crc, severity: warning, area: wire }
            exp_annotations: { summary: Frames on port deaf arrive damaged. }

  - name: a spool that ages or holds refused writes, here and at a peer
    interval: 1m
    input_series:
      - { series: 'farbus_spool_oldest_age_seconds{instance="centre",port="bus"}', values: 0+60x20 }
      - { series: 'farbus_remote_spool_oldest_age_seconds{instance="centre",peer="pump"}', values: 0+60x20 }
      - { series: 'farbus_spool_set_aside_entries{instance="centre",port="bus"}', values: 0x20 }
      - { series: 'farbus_remote_spool_set_aside_entries{instance="centre",peer="pump"}', values: 2x20 }
    alert_rule_test:
      - { alertname: FarbusSpoolAgeing, eval_time: 15m }
      - alertname: FarbusSpoolAgeing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: centre, port: bus, severity: warning, area: link }
            exp_annotations: { summary: A write has waited 20m 0s at centre. }
          - exp_labels: { instance: centre, peer: pump, severity: warning, area: link }
            exp_annotations: { summary: A write has waited 20m 0s at pump. }
      - alertname: FarbusWritesSetAside
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, severity: warning, area: device }
            exp_annotations: { summary: Writes wait for the operator at pump; see farbus spool. }

  - name: a refused reload, for as long as it is the last
    interval: 1m
    input_series:
      - { series: 'farbus_config_last_reload_successful{instance="centre"}', values: 1 0x60 }
      - { series: 'farbus_config_reloads_total{instance="centre",result="refused"}', values: 0 1x60 }
      - { series: 'farbus_config_last_reload_successful{instance="fixed"}', values: 1 0 1x59 }
      - { series: 'farbus_config_reloads_total{instance="fixed",result="refused"}', values: 0 1x60 }
    alert_rule_test:
      - &refused
        alertname: FarbusReloadRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: centre, severity: warning, area: node }
            exp_annotations: { summary: centre refused a config. It would not start with that file. }
      - { <<: *refused, eval_time: 55m }

  - name: a dead backup, and neither that of a dead peer nor a peer that is starting
    interval: 1m
    input_series:
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1x12 }
      - { series: 'farbus_path_up{instance="centre",peer="pump",path="main"}', values: 1x12 }
      - { series: 'farbus_path_up{instance="centre",peer="pump",path="backup"}', values: 0x12 }
      - { series: 'farbus_peer_up{instance="centre",peer="well"}', values: 0x12 }
      - { series: 'farbus_peer_starting{instance="centre",peer="well"}', values: 1x2 0x9 }
      - { series: 'farbus_path_up{instance="centre",peer="well",path="backup"}', values: 0x12 }
    alert_rule_test:
      - { alertname: FarbusPeerDown, eval_time: 2m }
      - alertname: FarbusBackupDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, path: backup, severity: warning, area: link }
            exp_annotations: { summary: centre has no working backup path to pump. }

  - name: a fault, unless it has a rule of its own
    interval: 1m
    input_series:
      - { series: 'farbus_fault{instance="centre",subject="port bus",kind="garbled",area="wire",severity="critical"}', values: 1x7 }
      - { series: 'farbus_fault{instance="centre",subject="spool of port bus",kind="out",area="node",severity="critical"}', values: 1x7 }
      - { series: 'farbus_fault{instance="centre",subject="peer pump",kind="out",area="link",severity="critical"}', values: 1x7 }
    alert_rule_test:
      - alertname: FarbusFault
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: centre, subject: port bus, kind: garbled, area: wire, severity: critical }
            exp_annotations: { summary: "centre, port bus: garbled. farbus status says what to do." }
          - exp_labels: { instance: centre, subject: spool of port bus, kind: out, area: node, severity: critical }
            exp_annotations: { summary: "centre, spool of port bus: out. farbus status says what to do." }

  - name: a weak signal, and neither a good one nor the last of a dead peer
    interval: 1m
    input_series:
      - { series: 'farbus_peer_signal_dbm{instance="centre",peer="pump"}', values: -94x35 }
      - { series: 'farbus_peer_signal_dbm{instance="centre",peer="weir"}', values: -70x35 }
      - { series: 'farbus_peer_signal_dbm{instance="centre",peer="well"}', values: -99x35 }
      - { series: 'farbus_peer_up{instance="centre",peer="pump"}', values: 1x35 }
      - { series: 'farbus_peer_up{instance="centre",peer="weir"}', values: 1x35 }
      - { series: 'farbus_peer_up{instance="centre",peer="well"}', values: 0x35 }
    alert_rule_test:
      - alertname: FarbusWeakSignal
        eval_time: 31m
        exp_alerts:
          - exp_labels: { instance: centre, peer: pump, severity: warning, area: link }
            exp_annotations: { summary: centre hears pump at -94 dBm. }

  - name: a radio that keeps restarting, and not one that did so once
    interval: 10m
    input_series:
      - { series: 'farbus_radio_resets_total{instance="centre",link="north"}', values: 0+1x6 }
      - { series: 'farbus_radio_resets_total{instance="centre",link="south"}', values: 0 1x5 }
    alert_rule_test:
      - alertname: FarbusRadioRestarts
        eval_time: 1h
        exp_alerts:
          - exp_labels: { instance: centre, link: north, severity: warning, area: link }
            exp_annotations: { summary: The radio of link north at centre keeps restarting; check its power. }

  - name: a duty cycle that is spent, and neither one with room nor a link without one
    interval: 1m
    input_series:
      - { series: 'farbus_link_duty_ratio{instance="centre",link="north"}', values: 0.008x20 }
      - { series: 'farbus_link_duty_ratio{instance="centre",link="south"}', values: 0.004x20 }
      - { series: 'farbus_link_duty_ratio{instance="centre",link="west"}', values: 0.5x20 }
      - { series: 'farbus_link_duty_limit_ratio{instance="centre",link="north"}', values: 0.01x20 }
      - { series: 'farbus_link_duty_limit_ratio{instance="centre",link="south"}', values: 0.01x20 }
    alert_rule_test:
      - alertname: FarbusDutyCycleSpent
        eval_time: 16m
        exp_alerts:
          - exp_labels: { instance: centre, link: north, severity: warning, area: link }
            exp_annotations: { summary: Link north at centre is at its duty cycle; poll less often. }

  - name: a cache that is too old, and neither reads that it leaves out nor those of a dead peer
    interval: 1m
    input_series:
      - { series: 'farbus_cache_reads_total{instance="centre",port="slow",result="hit"}', values: 0+60x20 }
      - { series: 'farbus_cache_reads_total{instance="centre",port="slow",result="stale"}', values: 0+30x20 }
      - { series: 'farbus_cache_reads_total{instance="centre",port="fine",result="hit"}', values: 0+60x20 }
      - { series: 'farbus_cache_reads_total{instance="centre",port="fine",result="stale"}', values: 0+1x20 }
      - { series: 'farbus_cache_reads_total{instance="centre",port="fine",result="excluded"}', values: 0+600x20 }
      - { series: 'farbus_cache_reads_total{instance="cut-off",port="bus",result="stale"}', values: 0+60x20 }
      - { series: 'farbus_peer_up{instance="cut-off",peer="pump"}', values: 0x20 }
    alert_rule_test:
      - alertname: FarbusCacheMisses
        eval_time: 18m
        exp_alerts:
          - exp_labels: { instance: centre, port: slow, severity: warning, area: link }
            exp_annotations: { summary: "The cache of port slow is too old or full, so reads wait for the link." }

  - name: a standby that is dead and out of step, and no site that is down
    interval: 1m
    input_series:
      - { series: 'farbus_peer_up{instance="centre",peer="spare"}', values: 0x10 }
      - { series: 'farbus_partner_up{instance="centre",peer="spare",role="standby"}', values: 0x10 }
      - { series: 'farbus_standby_in_step{instance="centre",peer="spare",role="standby"}', values: 0x10 }
    alert_rule_test:
      - alertname: FarbusPartnerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: centre, peer: spare, role: standby, severity: warning, area: node }
            exp_annotations: { summary: "centre cannot reach its standby, spare." }
      - alertname: FarbusStandbyOutOfStep
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: centre, peer: spare, role: standby, severity: warning, area: node }
            exp_annotations:
              summary: "The standby spare could not serve every site; `farbus status` at the primary says why."
      - { alertname: FarbusPeerDown, eval_time: 2m, exp_alerts: [] }
