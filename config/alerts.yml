# Alert rules for Prometheus. runbook.md, in ccid-bridge's manual, leads from each to its cure.
groups:
  - name: ccid-bridge
    rules:
      # The cause is looked up for the text, and is no label: one that changes must not restart the wait.
      - alert: ReaderNotReady
        expr: ccid_bridge_ready == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.reader }} on {{ $labels.instance }} cannot take a card:
            {{ range printf "ccid_bridge_not_ready_info{instance=%q,reader=%q}" $labels.instance $labels.reader | query }}{{ .Labels.cause }}{{ end }}

      # Outages that are each too short for the rule above still cost tickets.
      - alert: ReaderUnstable
        expr: >-
          increase(ccid_bridge_reconnections_total[10m]) > 5
          or changes(ccid_bridge_ready[10m]) > 5
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.reader }} on {{ $labels.instance }} keeps failing and coming back"

      # It has no wait of its own, so a reader that is dead and unknown by turns cannot escape it.
      - alert: ReaderUnknown
        expr: >-
          ccid_bridge_enabled == 1
          unless max_over_time(ccid_bridge_ready[2m]) == 1
          unless ccid_bridge_ready
        labels:
          severity: critical
        annotations:
          summary: "The state of {{ $labels.reader }} on {{ $labels.instance }} cannot be read"

      # The count does not depend on the machine's clock, and the time needs no earlier sample.
      - alert: ReaderTampered
        expr: >-
          ccid_bridge_tamper > 0
          or increase(ccid_bridge_tamper_events_total[1h]) > 0
          or time() - ccid_bridge_last_tamper_timestamp_seconds < 3600
        labels:
          severity: critical
        annotations:
          summary: "The housing of {{ $labels.reader }} on {{ $labels.instance }} is open, or was within the hour"

      - alert: ReaderBatteryLow
        expr: ccid_bridge_battery_ratio <= 0.15
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The battery of {{ $labels.reader }} on {{ $labels.instance }} is low"

      - alert: ReaderConfigurationMistake
        expr: ccid_bridge_configuration_mistakes > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The configuration of ccid-bridge on {{ $labels.instance }} has a mistake"

      # node_exporter goes on serving an old file, in which every reader may still be ready.
      - alert: ReaderMetricsStale
        # A clock that is wrong must neither raise this alert nor hide it.
        expr: >-
          present_over_time(ccid_bridge_status_timestamp_seconds[7d])
          unless changes(ccid_bridge_status_timestamp_seconds[3m]) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Nothing has been heard of the readers on {{ $labels.instance }} for 5 minutes"
