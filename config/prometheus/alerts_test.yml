# promtool test rules alerts_test.yml. In each test the job "bad" must alert and the job "good" must not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'semastream_lag_offsets{job="bad", stage="router"}', values: "50x30" }
      - { series: 'semastream_events_total{job="bad"}', values: "7x30" }
      - { series: 'semastream_ready{job="unready", stage="updater"}', values: "0x30" }
      - { series: 'semastream_ready{job="gone", stage="updater"}', values: "1x14 stale" }
      - { series: 'semastream_ready{job="good", stage="updater", instance="a"}', values: "0x30" }
      - { series: 'semastream_ready{job="good", stage="updater", instance="b"}', values: "1x30" }
      - { series: 'semastream_lag_offsets{job="good", stage="router"}', values: "50x30" }
      - { series: 'semastream_events_total{job="good"}', values: "0+100x30" }
      - { series: 'semastream_lag_offsets{job="idle", stage="router"}', values: "0x30" }
      - { series: 'semastream_events_total{job="idle"}', values: "7x30" }
    alert_rule_test:
      - eval_time: 20m
        alertname: SemastreamStalled
        exp_alerts:
          - exp_labels: { job: bad, severity: page }
            exp_annotations: &stalled
              summary: No worker is ready, or events are waiting and none come through.
          - { exp_labels: { job: unready, severity: page }, exp_annotations: *stalled }
          - { exp_labels: { job: gone, severity: page }, exp_annotations: *stalled }

  - interval: 1m
    input_series:
      - { series: 'semastream_latency_seconds_bucket{job="bad", le="10"}', values: "0x30" }
      - { series: 'semastream_latency_seconds_bucket{job="bad", le="60"}', values: "0+100x30" }
      - { series: 'semastream_latency_seconds_bucket{job="bad", le="+Inf"}', values: "0+100x30" }
      - { series: 'semastream_latency_seconds_bucket{job="good", le="10"}', values: "0+100x30" }
      - { series: 'semastream_latency_seconds_bucket{job="good", le="+Inf"}', values: "0+100x30" }
    alert_rule_test:
      - eval_time: 20m
        alertname: SemastreamLagging
        exp_alerts:
          - exp_labels: { job: bad, severity: ticket }
            exp_annotations: { summary: Predictions come more than ten seconds after their events. Add workers. }

  - interval: 1m
    input_series:
      - { series: 'semastream_snapshot_age_seconds{job="bad"}', values: "0+60x30" }
      - { series: 'semastream_snapshot_age_seconds{job="good"}', values: "2x30" }
    alert_rule_test:
      - eval_time: 10m
        alertname: SemastreamStaleSnapshot
        exp_alerts:
          - exp_labels: { job: bad, severity: page }
            exp_annotations:
              summary: Redis lacks changes that are minutes old, so recovery depends on the shard topic.

  - interval: 1m
    input_series:
      - { series: 'semastream_events_total{job="bad"}', values: "0+1000x30" }
      - { series: 'semastream_rejected_total{job="bad", reason="unknown_level"}', values: "0+50x30" }
      - { series: 'semastream_events_total{job="good"}', values: "0+1000x30" }
      - { series: 'semastream_rejected_total{job="good", reason="unknown_level"}', values: "0+1x30" }
    alert_rule_test:
      - eval_time: 25m
        alertname: SemastreamRejectsRising
        exp_alerts:
          - exp_labels: { job: bad, severity: ticket }
            exp_annotations: { summary: Over 1% of events go to the dead-letter topic. }

  - interval: 1m
    input_series:
      - { series: 'semastream_prediction_error_total{job="bad", model="m", predictor="individual"}', values: "0+100x60" }
      - { series: 'semastream_prediction_error_total{job="bad", model="m", predictor="population"}', values: "0+100x60" }
      - { series: 'semastream_scored_total{job="bad", model="m"}', values: "0+100x60" }
      - { series: 'semastream_cached_records{job="bad", model="m"}', values: "10x60" }
      - { series: 'semastream_prediction_error_total{job="good", model="m", predictor="individual"}', values: "0+60x60" }
      - { series: 'semastream_prediction_error_total{job="good", model="m", predictor="population"}', values: "0+100x60" }
      - { series: 'semastream_scored_total{job="good", model="m"}', values: "0+100x60" }
      - { series: 'semastream_cached_records{job="good", model="m"}', values: "10x60" }
    alert_rule_test:
      - eval_time: 55m
        alertname: SemastreamNoBetterThanPopulation
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations: { summary: Knowing the individual does not improve this model's predictions. }

  - interval: 1m
    input_series:
      - { series: 'semastream_input_expired_total{job="bad"}', values: "500x10" }
      - { series: 'semastream_input_expired_total{job="good"}', values: "0x10" }
    alert_rule_test:
      - eval_time: 5m
        alertname: SemastreamInputLost
        exp_alerts:
          - exp_labels: { job: bad, severity: page }
            exp_annotations: { summary: Events expired from the input topic before they were read. }
