# Leave this file out if Grafana already has your Prometheus as a data source.
apiVersion: 1
datasources:
  - name: Prometheus (tapdiff)
    uid: tapdiff-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # Prometheus's scrape interval, from which Grafana works out $__rate_interval.
      timeInterval: 15s
