# A silicon tracker: four layers of eight staves of 16 modules, with 2,048 analog channels on 32 ELMBs.
# The buses are for `stationioc run --simulators`, on four ports from PORT on. A real one is {interface: socketcan, channel: can0}.
ioc: tracker
prefix: "SCT:"
description: The slow control of a silicon tracker
pollers: {slow: 5s}
links:
  "can{1..4}":
    can: {interface: slcan, channel: "socket://127.0.0.1:$(=$(PORT=4010)+$(N)-1)", bitrate: 125000, sleep_after_open: 0}
devices:
  "elmb1-{1..8}": {driver: elmb, link: can1, node: $(N)}
  "elmb2-{1..8}": {driver: elmb, link: can2, node: $(N)}
  "elmb3-{1..8}": {driver: elmb, link: can3, node: $(N)}
  "elmb4-{1..8}": {driver: elmb, link: can4, node: $(N)}
tree:
  "layer{1..4}": {layout: sct_layer, macros: {LAYER: $(N)}}
groups:
  temperatures: ["layer*:temp"]
