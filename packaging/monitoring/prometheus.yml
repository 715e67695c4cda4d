# Scrapes a BM-SC on this host. The alerts expect the job to be named mbms.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: mbms
    static_configs:
      - targets: ["127.0.0.1:9760", "127.0.0.1:9761"]
