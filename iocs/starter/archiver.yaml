# The archiver stores the history of every record of the IOCs that it names.
archiver: archiver
prefix: "ARCH:"
description: Keeps the history
store: archive                      # a folder of Parquet files
http: 127.0.0.1:$(HTTP_PORT=17668)  # for Phoebus, Grafana and pandas
groups:
  lab: {iocs: ["LAB:"]}
