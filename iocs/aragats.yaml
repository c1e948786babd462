# The Aragats station, at 3200 m.
# The addresses are for `stationioc run --simulators`: give each board's own as a macro, and its voltage once it runs.
ioc: aragats
prefix: "ARAGATS:"
description: Cosmic-ray detectors on Aragats, at 3200 m
journal: {max_size: 1GB}
links:
  arnm: {udp: "$(ARNM=127.0.0.11):$(PORT=4003)"}
  snt: {udp: "$(SNT=127.0.0.12):$(PORT=4003)"}
  ammm: {udp: "$(AMMM=127.0.0.13):$(PORT=4003)"}
  maket: {udp: "$(MAKET=127.0.0.14):$(PORT=4003)"}
devices:
  nm: {layout: nm64, link: arnm}
  snt: {layout: snt, link: snt}
  ammm: {layout: ammm, link: ammm}
  maket: {layout: maket_ani, link: maket}
alerts:
  forbush:
    description: Forbush decrease
    pv: nm:corrected
    departure: {percent: 4, baseline: 24h, direction: down}
    delay: 10min
    latch: true
  enhancement:
    description: Ground-level enhancement
    pv: nm:corrected
    departure: {sigma: 5, baseline: 1h, direction: up}
    delay: 2min
    latch: true
  together:
    description: Neutrons and muons move together
    pv: nm:corrected
    correlation: {with: ammm:corrected, above: 0.8}
    severity: MINOR
  silent: {description: The neutron monitor is silent, pv: nm:total, stale: 5min}
