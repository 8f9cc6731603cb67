groups:
  - name: semastream
    rules:
      - alert: SemastreamStalled
        expr: |
          sum by (job) (semastream_lag_offsets{stage="router"}) > 0 and sum by (job) (rate(semastream_events_total[2m])) == 0
          or max by (job) (semastream_ready{stage="updater"}) == 0
          or sum by (job) (semastream_lag_offsets{stage="updater"}) > 0 and sum by (job) (rate(semastream_predictions_total[2m])) == 0
          or count by (job) (semastream_ready offset 10m) unless count by (job) (semastream_ready)
        for: 3m
        labels: { severity: page }
        annotations:
          summary: No worker is ready, or events are waiting and none come through.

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
