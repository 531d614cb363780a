# For `promtool test rules`. A series has one sample a minute.
rule_files: [../../config/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy or disabled reader raises nothing, whatever the machine's clock says
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_enabled{instance="a",reader="gate"}', values: 1x30 }
      - { series: 'ccid_bridge_enabled{instance="a",reader="spare"}', values: 0x30 }
      - { series: 'ccid_bridge_ready{instance="a",reader="gate"}', values: 1x9 0 1x9 stale 1x9 }
      - { series: 'ccid_bridge_tamper{instance="a",reader="gate"}', values: 0x30 }
      - { series: 'ccid_bridge_tamper_events_total{instance="a",reader="gate"}', values: 4x30 }
      - { series: 'ccid_bridge_reconnections_total{instance="a",reader="gate"}', values: 0x10 1x19 }
      - { series: 'ccid_bridge_configuration_mistakes{instance="a"}', values: 0x30 }
      - { series: 'ccid_bridge_status_timestamp_seconds{instance="a"}', values: -9000+60x30 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []

  - name: a dead reader's alert names its cause, even if that keeps changing
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_ready{instance="a",reader="gate"}', values: 1 0 0 0 }
      - { series: 'ccid_bridge_not_ready_info{instance="a",reader="gate",cause="no_answer"}', values: _ 1 1 stale }
      - { series: 'ccid_bridge_not_ready_info{instance="a",reader="gate",cause="card_mute"}', values: _ _ _ 1 }
      - { series: 'ccid_bridge_not_ready_info{instance="b",reader="gate",cause="no_room"}', values: 1x3 }
    alert_rule_test:
      - { alertname: ReaderNotReady, eval_time: 2m, exp_alerts: [] }
      - alertname: ReaderNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: a, reader: gate, severity: critical }
            exp_annotations: { summary: "gate on a cannot take a card: card_mute" }

  - name: a reader that is dead and unknown by turns raises an alert
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_enabled{instance="a",reader="gate"}', values: 1x6 }
      - { series: 'ccid_bridge_ready{instance="a",reader="gate"}', values: 1 0 stale 0 stale 0 stale }
    alert_rule_test:
      - alertname: ReaderUnknown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { instance: a, reader: gate, severity: critical }
            exp_annotations: { summary: The state of gate on a cannot be read }

  - name: outages between two samples count
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_ready{instance="a",reader="gate"}', values: 1x10 }
      - { series: 'ccid_bridge_reconnections_total{instance="a",reader="gate"}', values: 0+1x10 }
    alert_rule_test:
      - alertname: ReaderUnstable
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: a, reader: gate, severity: warning }
            exp_annotations: { summary: gate on a keeps failing and coming back }

  - name: tampering shows by the switch, the count or the time, and only an open switch lasts
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_tamper{instance="a",reader="open"}', values: 2x70 }
      - { series: 'ccid_bridge_tamper{instance="a",reader="counted"}', values: 0x70 }
      - { series: 'ccid_bridge_tamper_events_total{instance="a",reader="counted"}', values: 0 1x69 }
      - { series: 'ccid_bridge_last_tamper_timestamp_seconds{instance="a",reader="timed"}', values: 0x70 }
    promql_expr_test:
      - expr: count by (reader) (ALERTS{alertname="ReaderTampered",alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - { labels: '{reader="open"}', value: 1 }
          - { labels: '{reader="counted"}', value: 1 }
          - { labels: '{reader="timed"}', value: 1 }
    alert_rule_test:
      - alertname: ReaderTampered
        eval_time: 70m
        exp_alerts:
          - exp_labels: { instance: a, reader: open, severity: critical }
            exp_annotations: { summary: "The housing of open on a is open, or was within the hour" }

  - name: a timer that has stopped and a machine that has gone both raise an alert
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_status_timestamp_seconds{instance="frozen"}', values: 0 60x9 }
      - { series: 'ccid_bridge_status_timestamp_seconds{instance="gone"}', values: 0 60 stale }
    alert_rule_test:
      - alertname: ReaderMetricsStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: frozen, severity: critical }
            exp_annotations: { summary: Nothing has been heard of the readers on frozen for 5 minutes }
          - exp_labels: { instance: gone, severity: critical }
            exp_annotations: { summary: Nothing has been heard of the readers on gone for 5 minutes }

  - name: a low battery and a mistake are warnings
    interval: 1m
    input_series:
      - { series: 'ccid_bridge_battery_ratio{instance="a",reader="puck"}', values: 0.1x10 }
      - { series: 'ccid_bridge_configuration_mistakes{instance="a"}', values: 1x10 }
    alert_rule_test:
      - alertname: ReaderBatteryLow
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: a, reader: puck, severity: warning }
            exp_annotations: { summary: The battery of puck on a is low }
      - alertname: ReaderConfigurationMistake
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: The configuration of ccid-bridge on a has a mistake }
