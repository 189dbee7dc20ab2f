# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]

tests:
  - name: a bridge with ordinary hiccups raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge",instance="a"}', values: 1x9 0 1x30}
      - {series: 'up{job="another",instance="b"}', values: 0x40}
      - {series: 'fieldbridge_device_online{instance="a",device="gate"}', values: 1x9 0x2 1x30}
      - {series: 'fieldbridge_device_online{instance="b",device="gate",site="north"}', values: 1x40}
      - {series: 'fieldbridge_device_online{instance="a",device="spare"}', values: 0x40}
      - {series: 'fieldbridge_device_enabled{instance="a",device="spare"}', values: 0x40}
      - {series: 'fieldbridge_output_online{instance="a",output="mqtt"}', values: 1x9 0x2 1x30}
      - {series: 'fieldbridge_polls_total{instance="a",device="gate"}', values: 0+60x40}
      - {series: 'fieldbridge_poll_errors_total{instance="a",device="gate"}', values: 0+1x40}
      - {series: 'fieldbridge_commands_total{instance="a",device="gate",result="ok"}', values: 0+1x40}
      # From before Prometheus first looked.
      - {series: 'fieldbridge_commands_total{instance="a",device="gate",result="unconfirmed"}', values: 3x40}
      - {series: 'fieldbridge_outbox_depth{instance="a",outbox="mqtt",lane="changes"}', values: 4x40}
      - {series: 'fieldbridge_outbox_depth{instance="a",outbox="mqtt",lane="events"}', values: 0x9 5x9 0x20}
      - {series: 'fieldbridge_journal_healthy{instance="a"}', values: 1x40}
      - {series: 'fieldbridge_journal_dropped_total{instance="a",kind="values",confirmed="true"}', values: 0+999x40}
      - {series: 'fieldbridge_journal_dropped_total{instance="a",kind="values",confirmed="false"}', values: 7x40}
      - {series: 'fieldbridge_config_current{instance="a"}', values: 1x9 0x2 1x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 40m, exp_samples: []}

  - name: a bridge that stops
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge",instance="a"}', values: 1 0x9}
    alert_rule_test:
      - alertname: FieldbridgeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fieldbridge, instance: a}
            exp_annotations:
              summary: a gives no metrics. See that the bridge runs and read its log, then check Prometheus's login.

  - name: a job of another name
    interval: 1m
    input_series:
      - {series: 'up{job="bridge",instance="a"}', values: 1x9}
    alert_rule_test:
      - alertname: FieldbridgeMissing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: fieldbridge}
            exp_annotations:
              summary: Prometheus knows no bridge. Name its job "fieldbridge", and check that it finds its targets.

  - name: a device that is away and one that comes and goes raise one alert each
    interval: 1m
    input_series:
      - {series: 'fieldbridge_device_online{device="away"}', values: 0x20}
      - {series: 'fieldbridge_polls_total{device="away"}', values: 0+6x20}
      - {series: 'fieldbridge_poll_errors_total{device="away"}', values: 0+6x20}
      - {series: 'fieldbridge_device_online{device="shaky"}', values: 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1}
      - {series: 'fieldbridge_polls_total{device="shaky"}', values: 0+40x20}
      - {series: 'fieldbridge_poll_errors_total{device="shaky"}', values: 0+10x20}
    alert_rule_test:
      - alertname: FieldbridgeDeviceOffline
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, device: away}
            exp_annotations:
              summary: away does not answer. Read the reason in the bridge's log, and check the device's power and network.
      - alertname: FieldbridgePollsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, device: shaky}
            exp_annotations:
              summary: 25% of the polls of shaky fail. Check its link, or raise its `timeout`.

  - name: the first unconfirmed command, and a later one
    interval: 1m
    input_series:
      - {series: 'fieldbridge_device_online{device="door"}', values: 1x60}
      - {series: 'fieldbridge_commands_total{device="door",result="unconfirmed"}', values: _x20 1x29 2x10}
    alert_rule_test:
      - alertname: FieldbridgeCommandUnconfirmed
        eval_time: 21m
        exp_alerts: &unconfirmed
          - exp_labels: {severity: warning, device: door, result: unconfirmed}
            exp_annotations:
              summary: >-
                A command to door got no answer, and may have happened. Find it in the log, and read the point before
                you send it again.
      - {alertname: FieldbridgeCommandUnconfirmed, eval_time: 40m}
      - {alertname: FieldbridgeCommandUnconfirmed, eval_time: 51m, exp_alerts: *unconfirmed}

  - name: a broker that is away
    interval: 1m
    input_series:
      - {series: 'fieldbridge_output_online{instance="a",output="mqtt"}', values: 1 0x9}
    alert_rule_test:
      - alertname: FieldbridgeOutputOffline
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, output: mqtt}
            exp_annotations:
              summary: The mqtt output of a is offline. The console says why.

  - name: values that pile up, and one event that is stuck
    interval: 1m
    input_series:
      - {series: 'fieldbridge_outbox_depth{instance="a",outbox="sparkplug",lane="changes"}', values: 0+120x20}
      - {series: 'fieldbridge_outbox_depth{instance="a",outbox="sparkplug",lane="records"}', values: 0+120x20}
      - {series: 'fieldbridge_outbox_depth{instance="b",outbox="mqtt",lane="events"}', values: 1x20}
    alert_rule_test:
      - alertname: FieldbridgeBrokerBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outbox: sparkplug}
            exp_annotations:
              summary: >-
                a cannot deliver its sparkplug messages, and keeps them in the journal. Check the broker, the link to it
                and any Sparkplug primary host.
          - exp_labels: {severity: warning, instance: b, outbox: mqtt}
            exp_annotations:
              summary: >-
                b cannot deliver its mqtt messages, and keeps them in the journal. Check the broker, the link to it and
                any Sparkplug primary host.

  - name: a disk that fails, and then the memory is full
    interval: 1m
    input_series:
      - {series: 'fieldbridge_journal_healthy{instance="a"}', values: 1 0x9}
      - {series: 'fieldbridge_journal_dropped_total{instance="a",kind="events",confirmed="false"}', values: 0x4 1x5}
    alert_rule_test:
      - alertname: FieldbridgeJournalFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: >-
                The journal of a does not reach the disk. Free or mend the disk, and do not restart the bridge before:
                that loses what it holds in memory.
      - alertname: FieldbridgeDataLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, kind: events, confirmed: "false"}
            exp_annotations:
              summary: >-
                a has dropped events that the broker never got. Bring the broker back, and raise the journal's
                `max_size` or mend its disk.

  - name: a refused reload
    interval: 1m
    input_series:
      - {series: 'fieldbridge_config_current{instance="a"}', values: 1 0x9}
    alert_rule_test:
      - alertname: FieldbridgeConfigNotInForce
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: >-
                a does not run as its configuration file says. Mend the mistake that its log names, or restart it if the
                log asks for that.

  - name: shards that disagree on their number
    interval: 1m
    input_series:
      - {series: 'fieldbridge_device_online{job="fieldbridge",instance="a",device="door"}', values: 1x9}
      - {series: 'fieldbridge_device_online{job="fieldbridge",instance="b",device="door"}', values: 1x9}
      - {series: 'fieldbridge_device_online{job="fieldbridge",instance="b",device="gate"}', values: 1x9}
    alert_rule_test:
      - alertname: FieldbridgeDeviceServedTwice
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: fieldbridge, device: door}
            exp_annotations:
              summary: >-
                2 bridges serve door, so its commands may run more than once. Stop all shards, and start them with the
                same number and configuration.
