# A whole Prometheus config for one node on the same machine. Add a target for each further node,
# or copy the two sections into the config that you have.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: farbus
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9464"]
