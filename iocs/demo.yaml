# The site of `stationioc demo`. Nothing here is hardware.
site: demo
prefix: "DEMO:SITE:"
description: A simulated mountain station and its archiver
first_port: $(FIRST_PORT=5250)
processes:
  aragats:
    file: aragats.yaml
    simulators: true
    macros: {PERIOD: 5s, INTERVAL: 500ms, HV: 2800, PORT: $(BOARD_PORT=4003)}
  hut: {file: demo_hut.yaml, simulators: true}
  archiver: demo_archiver.yaml
  console: demo_console.yaml
