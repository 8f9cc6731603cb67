# docs/operations.md says what to do about each.
groups:
  - name: semastream
    rules:
      # Ten seconds without a commit and 110 more make two minutes. Any worker's measure will do, so restarts do not matter.
      - alert: SemastreamStalled
        expr: max by (job, stage, partition) (semastream_stalled_seconds) > 10
        for: 110s
        labels: { severity: page }
        annotations:
          summary: The {{ $labels.stage }} has done none of its work in partition {{ $labels.partition }} for two minutes.

      - alert: SemastreamDown
        expr: |
          max by (job, stage) (max_over_time(semastream_ready[1m])) == 0
          or count by (job, stage) (max_over_time(semastream_ready[1d])) unless count by (job, stage) (semastream_ready)
        for: 2m
        labels: { severity: page }
        annotations:
          summary: No worker's {{ $labels.stage }} is at work.

      - alert: SemastreamTopicMissing
        expr: max by (job, topic) (semastream_topic_missing) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: The topic {{ $labels.topic }} was deleted.

      - alert: SemastreamBackfillStalled
        expr: |
          sum by (job, model) (semastream_backfill_remaining_offsets) > 0
          and sum by (job, model) (resets(semastream_backfill_remaining_offsets[2m])) == 0
        for: 2m
        labels: { severity: ticket }
        annotations:
          summary: The backfill of {{ $labels.model }} is not catching up.

      - alert: SemastreamLagging
        expr: histogram_quantile(0.5, sum by (job, le) (rate(semastream_latency_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Predictions come more than ten seconds after their events. Add workers.

      - alert: SemastreamStaleSnapshot
        expr: max by (job) (semastream_snapshot_age_seconds) > 120
        for: 2m
        labels: { severity: page }
        annotations:
          summary: Redis lacks changes that are minutes old, so recovery depends on the shard topic.

      - alert: SemastreamRejectsRising
        expr: sum by (job) (rate(semastream_rejected_total[10m])) / sum by (job) (rate(semastream_events_total[10m])) > 0.01
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Over 1% of events go to the dead-letter topic.

      - alert: SemastreamNoBetterThanPopulation
        expr: |
          sum by (job, model) (rate(semastream_prediction_error_total{predictor="individual"}[30m]))
          > sum by (job, model) (rate(semastream_prediction_error_total{predictor="population"}[30m])) * 0.999
          and sum by (job, model) (increase(semastream_scored_total[30m])) > 1000
          and sum by (job, model) (semastream_cached_records) > 0
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: Knowing the individual does not improve this model's predictions.

      - alert: SemastreamInputLost
        expr: |
          sum by (job) (increase(semastream_input_expired_total[1h])) > 0
          or sum by (job) (semastream_input_expired_total unless semastream_input_expired_total offset 1h) > 0
        labels: { severity: page }
        annotations:
          summary: Events expired from the input topic before they were read.

      - alert: SemastreamInputReset
        expr: |
          sum by (job, cause) (increase(semastream_input_resets_total[1h])) > 0
          or sum by (job, cause) (semastream_input_resets_total unless semastream_input_resets_total offset 1h) > 0
        labels: { severity: ticket }
        annotations:
          summary: The place in the input was lost ({{ $labels.cause }}), so events may be missing or learned twice.

      - alert: SemastreamPassthroughDropped
        expr: |
          sum by (job, model) (increase(semastream_passthrough_dropped_total[1h])) > 0
          or sum by (job, model) (semastream_passthrough_dropped_total unless semastream_passthrough_dropped_total offset 1h) > 0
        labels: { severity: ticket }
        annotations:
          summary: Predictions of {{ $labels.model }} are too large for the output topic, and go without their passthrough.

      - alert: SemastreamEventsHeld
        expr: |
          sum by (job, model, reason) (rate(semastream_held_total[10m]))
          / ignoring (reason) group_left sum by (job, model) (rate(semastream_predictions_total[10m])) > 0.01
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Over 1% of the events of {{ $labels.model }} are held back for an implausible {{ $labels.reason }}.

      - alert: SemastreamJumpBelieved
        expr: |
          sum by (job, model) (increase(semastream_held_believed_total[1h])) > 0
          or sum by (job, model) (semastream_held_believed_total unless semastream_held_believed_total offset 1h) > 0
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.model }} has taken a lasting jump in its data for real, and learned the events that it held."

      - alert: SemastreamModelSetAside
        expr: max by (job, model) (semastream_model_set_aside) == 1
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.model }} has failed, and makes no predictions. The log has the cause."

      - alert: SemastreamSolveFailed
        expr: |
          sum by (job, model) (increase(semastream_failed_solves_total[1h])) > 0
          or sum by (job, model) (semastream_failed_solves_total unless semastream_failed_solves_total offset 1h) > 0
        labels: { severity: ticket }
        annotations:
          summary: The parameters of {{ $labels.model }} could not be solved, so it has kept the last good ones.

      - alert: SemastreamModelWarning
        expr: |
          max by (job, model, code) (
            semastream_warning{code=~"drifting|poor_coverage|miscalibrated|overdispersed|short_half_life"}
          )
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.model }} has the warning {{ $labels.code }}. `semastream summary` says what to change."

      - alert: SemastreamWorseThanMovingAverage
        expr: |
          avg by (job, model) (semastream_recent_error{predictor="model"})
          > avg by (job, model) (semastream_recent_error{predictor="moving_average"}) * 1.05
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: A moving average of each individual's responses predicts better than {{ $labels.model }}.

      - alert: SemastreamOutcomesStopped
        expr: |
          sum by (job, model) (rate(semastream_requests_total[15m])) > 0
          unless sum by (job, model) (rate(semastream_outcomes_total[15m])) > 0
        for: 15m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.model }} gets requests but no outcomes, so it learns only its default, or nothing."

      - alert: SemastreamJoinPaused
        expr: max by (job, topic) (semastream_join_paused) == 1
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: The outcomes of {{ $labels.topic }} fill the memory that they may have. Raise state.max_outcomes.

      - alert: SemastreamWindowsOverdue
        expr: max by (job, topic) (semastream_windows_overdue_seconds) > 600
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: Requests that wait for {{ $labels.topic }} are learned over ten minutes after their window ends.
