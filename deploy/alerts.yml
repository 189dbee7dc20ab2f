# Alert rules for Prometheus. They expect a job like this in prometheus.yml:
#
#   rule_files: [alerts.yml]
#   scrape_configs:
#     - job_name: fieldbridge
#       basic_auth: {username: prometheus, password_file: fieldbridge.password}
#       static_configs:
#         - targets: ["127.0.0.1:8080"]
groups:
  - name: fieldbridge
    rules:
      - alert: FieldbridgeDown
        expr: up{job="fieldbridge"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.instance }} gives no metrics. See that the bridge runs and read its log, then check
            Prometheus's login.

      - alert: FieldbridgeMissing
        expr: absent(up{job="fieldbridge"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows no bridge. Name its job "fieldbridge", and check that it finds its targets.

      - alert: FieldbridgeDeviceOffline
        expr: fieldbridge_device_online == 0 unless fieldbridge_device_enabled == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.device }} does not answer. Read the reason in the bridge's log, and check the device's power
            and network.

      - alert: FieldbridgePollsFailing
        # A device that keeps coming back is never offline for long enough.
        expr: >-
          rate(fieldbridge_poll_errors_total[10m]) / rate(fieldbridge_polls_total[10m]) > 0.1
          and max_over_time(fieldbridge_device_online[5m]) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the polls of {{ $labels.device }} fail. Check its link, or raise its
            `timeout`.

      - alert: FieldbridgeCommandUnconfirmed
        # The series begins at 1 with the first such command, which increase() does not see.
        expr: >-
          increase(fieldbridge_commands_total{result="unconfirmed"}[15m]) > 0
          or (
            (fieldbridge_commands_total{result="unconfirmed"} unless fieldbridge_commands_total offset 15m)
            and ignoring (result) fieldbridge_device_online offset 15m
          )
        labels: {severity: warning}
        annotations:
          summary: >-
            A command to {{ $labels.device }} got no answer, and may have happened. Find it in the log, and read the
            point before you send it again.

      - alert: FieldbridgeOutputOffline
        expr: fieldbridge_output_online == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.output }} output of {{ $labels.instance }} is offline. The console says why.

      - alert: FieldbridgeBrokerBehind
        # A few rows of values are always on their way. An event is confirmed at once.
        expr: max without (lane) (fieldbridge_outbox_depth > 100 or fieldbridge_outbox_depth{lane="events"} > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} cannot deliver its {{ $labels.outbox }} messages, and keeps them in the journal.
            Check the broker, the link to it and any Sparkplug primary host.

      - alert: FieldbridgeJournalFailing
        expr: fieldbridge_journal_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            The journal of {{ $labels.instance }} does not reach the disk. Free or mend the disk, and do not restart
            the bridge before: that loses what it holds in memory.

      - alert: FieldbridgeDataLost
        expr: increase(fieldbridge_journal_dropped_total{confirmed="false"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.instance }} has dropped {{ $labels.kind }} that the broker never got. Bring the broker back, and
            raise the journal's `max_size` or mend its disk.

      - alert: FieldbridgeConfigNotInForce
        expr: fieldbridge_config_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} does not run as its configuration file says. Mend the mistake that its log names, or
            restart it if the log asks for that.

      - alert: FieldbridgeDeviceServedTwice
        # If separate bridges have devices of one name, give their targets a label `site`.
        expr: count by (job, site, device) (fieldbridge_device_online) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $value }} bridges serve {{ $labels.device }}, so its commands may run more than once. Stop all shards,
            and start them with the same number and configuration.
