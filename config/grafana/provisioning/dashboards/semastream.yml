apiVersion: 1
providers:
  - name: semastream
    type: file
    options: { path: /etc/grafana/dashboards }
