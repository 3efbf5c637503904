apiVersion: 1
providers:
  - name: tapdiff
    folder: tapdiff
    type: file
    options:
      # The folder that holds overview.json and segment.json.
      path: /usr/share/tapdiff/dashboards
