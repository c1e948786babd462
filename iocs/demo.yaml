# The site of `stationioc demo`. Nothing here is hardware.
site: demo
prefix: "DEMO:SITE:"
description: A simulated mountain station and its archiver
first_port: $(FIRST_PORT=5250)
processes:
  station: demo_station.yaml
  hut: {file: demo_hut.yaml, simulators: true}
  archiver: demo_archiver.yaml
