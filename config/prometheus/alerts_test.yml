# promtool test rules alerts_test.yml. In each test the job "bad" must alert and the job "good" must not.
rule_files: [alerts.yml]

tests:
  - interval: 5s
    input_series:
      - { series: 'semastream_stalled_seconds{job="bad", stage="updater", partition="3", instance="a"}', values: "0+5x12 stale" }
      - { series: 'semastream_stalled_seconds{job="bad", stage="updater", partition="3", instance="b"}', values: "0+5x40" }
      - { series: 'semastream_stalled_seconds{job="good", stage="updater", partition="3"}', values: "0+5x15 1x30" }
    alert_rule_test:
      - { eval_time: 100s, alertname: SemastreamStalled, exp_alerts: [] }
      - eval_time: 3m
        alertname: SemastreamStalled
        exp_alerts:
          - exp_labels: { job: bad, stage: updater, partition: "3", severity: page }
            exp_annotations: { summary: The updater has done none of its work in partition 3 for two minutes. }

  - interval: 1m
    input_series:
      - { series: 'semastream_ready{job="unready", stage="updater"}', values: "0x30" }
      - { series: 'semastream_ready{job="gone", stage="updater"}', values: "1x4 stale" }
      - { series: 'semastream_ready{job="good", stage="updater", instance="a"}', values: "0x30" }
      - { series: 'semastream_ready{job="good", stage="updater", instance="b"}', values: "1x30" }
      - { series: 'semastream_topic_missing{job="bad", topic="out"}', values: "1x30" }
      - { series: 'semastream_topic_missing{job="good", topic="out"}', values: "0x30" }
      - { series: 'semastream_backfill_remaining_offsets{job="bad", model="m"}', values: "900+10x30" }
      - { series: 'semastream_backfill_remaining_offsets{job="good", model="m"}', values: "900-10x30" }
      - { series: 'semastream_input_resets_total{job="bad", cause="topic_recreated"}', values: "1x30" }
      - { series: 'semastream_passthrough_dropped_total{job="bad", model="m"}', values: "1x30" }
      - { series: 'semastream_predictions_total{job="bad", model="m"}', values: "0+1000x30" }
      - { series: 'semastream_held_total{job="bad", model="m", reason="response"}', values: "0+50x30" }
      - { series: 'semastream_predictions_total{job="good", model="m"}', values: "0+1000x30" }
      - { series: 'semastream_held_total{job="good", model="m", reason="response"}', values: "0+1x30" }
    alert_rule_test:
      - eval_time: 25m
        alertname: SemastreamDown
        exp_alerts:
          - exp_labels: { job: unready, stage: updater, severity: page }
            exp_annotations: &down { summary: No worker's updater is at work. }
          - { exp_labels: { job: gone, stage: updater, severity: page }, exp_annotations: *down }
      - eval_time: 25m
        alertname: SemastreamTopicMissing
        exp_alerts:
          - exp_labels: { job: bad, topic: out, severity: page }
            exp_annotations: { summary: The topic out was deleted. }
      - eval_time: 25m
        alertname: SemastreamBackfillStalled
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations: { summary: The backfill of m is not catching up. }
      - eval_time: 25m
        alertname: SemastreamInputReset
        exp_alerts:
          - exp_labels: { job: bad, cause: topic_recreated, severity: ticket }
            exp_annotations:
              summary: The place in the input was lost (topic_recreated), so events may be missing or learned twice.
      - eval_time: 25m
        alertname: SemastreamPassthroughDropped
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations:
              summary: Predictions of m are too large for the output topic, and go without their passthrough.
      - eval_time: 25m
        alertname: SemastreamEventsHeld
        exp_alerts:
          - exp_labels: { job: bad, model: m, reason: response, severity: ticket }
            exp_annotations: { summary: Over 1% of the events of m are held back for an implausible response. }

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
    # The dashboard's tile agrees, though the count was there at the first scrape.
    promql_expr_test:
      - eval_time: 5m
        expr: |
          sum((semastream_input_expired_total{job="bad"} unless semastream_input_expired_total{job="bad"} offset 1h)
          or increase(semastream_input_expired_total{job="bad"}[1h]))
        exp_samples: [{ labels: "{}", value: 500 }]

  - interval: 1m
    input_series:
      - { series: 'semastream_warning{job="bad", model="m", code="drifting"}', values: "1x60" }
      - { series: 'semastream_warning{job="good", model="m", code="few_groups"}', values: "1x60" }
      - { series: 'semastream_warning{job="good", model="m", code="drifting"}', values: "_x29 1x20" }
      - { series: 'semastream_recent_error{job="bad", model="m", predictor="model"}', values: "1.2x60" }
      - { series: 'semastream_recent_error{job="bad", model="m", predictor="moving_average"}', values: "1x60" }
      - { series: 'semastream_recent_error{job="good", model="m", predictor="model"}', values: "1.02x60" }
      - { series: 'semastream_recent_error{job="good", model="m", predictor="moving_average"}', values: "1x60" }
      - { series: 'semastream_model_set_aside{job="bad", model="m"}', values: "1x60" }
      - { series: 'semastream_model_set_aside{job="good", model="m"}', values: "0x60" }
      - { series: 'semastream_failed_solves_total{job="bad", model="m"}', values: "1x60" }
      - { series: 'semastream_failed_solves_total{job="good", model="m"}', values: "0x60" }
      - { series: 'semastream_held_believed_total{job="bad", model="m"}', values: "0x20 1x40" }
      - { series: 'semastream_held_believed_total{job="good", model="m"}', values: "0x60" }
    alert_rule_test:
      - eval_time: 45m
        alertname: SemastreamModelWarning
        exp_alerts:
          - exp_labels: { job: bad, model: m, code: drifting, severity: ticket }
            exp_annotations: { summary: m has the warning drifting. `semastream summary` says what to change. }
      - eval_time: 45m
        alertname: SemastreamWorseThanMovingAverage
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations: { summary: A moving average of each individual's responses predicts better than m. }
      - eval_time: 45m
        alertname: SemastreamModelSetAside
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: page }
            exp_annotations: { summary: "m has failed, and makes no predictions. The log has the cause." }
      - eval_time: 45m
        alertname: SemastreamSolveFailed
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations: { summary: "The parameters of m could not be solved, so it has kept the last good ones." }
      - eval_time: 45m
        alertname: SemastreamJumpBelieved
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: ticket }
            exp_annotations:
              summary: m has taken a lasting jump in its data for real, and learned the events that it held.

  - interval: 1m
    input_series:
      - { series: 'semastream_requests_total{job="bad", model="m"}', values: "0+100x60" }
      - { series: 'semastream_outcomes_total{job="bad", model="m"}', values: "0+5x10 50x50" }
      - { series: 'semastream_requests_total{job="good", model="m"}', values: "0+100x60" }
      - { series: 'semastream_outcomes_total{job="good", model="m"}', values: "0+1x60" }
      - { series: 'semastream_join_paused{job="bad", topic="clicks"}', values: "1x60" }
      - { series: 'semastream_join_paused{job="good", topic="clicks"}', values: "0x60" }
      - { series: 'semastream_windows_overdue_seconds{job="bad", topic="clicks"}', values: "0+60x60" }
      - { series: 'semastream_windows_overdue_seconds{job="good", topic="clicks"}', values: "5x60" }
    alert_rule_test:
      - eval_time: 45m
        alertname: SemastreamOutcomesStopped
        exp_alerts:
          - exp_labels: { job: bad, model: m, severity: page }
            exp_annotations: { summary: "m gets requests but no outcomes, so it learns only its default, or nothing." }
      - eval_time: 45m
        alertname: SemastreamJoinPaused
        exp_alerts:
          - exp_labels: { job: bad, topic: clicks, severity: ticket }
            exp_annotations:
              summary: The outcomes of clicks fill the memory that they may have. Raise state.max_outcomes.
      - eval_time: 45m
        alertname: SemastreamWindowsOverdue
        exp_alerts:
          - exp_labels: { job: bad, topic: clicks, severity: ticket }
            exp_annotations:
              summary: Requests that wait for clicks are learned over ten minutes after their window ends.
