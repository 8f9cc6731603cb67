global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # One job for each deployment. DNS finds every worker that the compose service has.
  - job_name: semastream
    dns_sd_configs:
      - { names: [worker], type: A, port: 9108, refresh_interval: 10s }
