# The Nor Amberd station, at 2000 m.
# The addresses are for `stationioc run --simulators`: give each board's own as a macro, and its voltage once it runs.
ioc: nor-amberd
prefix: "NOR:"
description: Cosmic-ray detectors at Nor Amberd, at 2000 m
journal: {max_size: 1GB}
links:
  nanm: {udp: "$(NANM=127.0.0.21):$(PORT=4003)"}
  nammm: {udp: "$(NAMMM=127.0.0.22):$(PORT=4003)"}
devices:
  nm: {layout: nm64, link: nanm, macros: {ID: NANM, REGION: Nor Amberd, ALTITUDE: 2000, BETA: 0.0071, P0: 792.8}}
  muon: {layout: nammm, link: nammm}
alerts:
  forbush:
    description: Forbush decrease
    pv: nm:corrected
    departure: {percent: 4, baseline: 24h, direction: down}
    delay: 10min
    latch: true
  together:
    description: Neutrons and muons move together
    pv: nm:corrected
    correlation: {with: muon:lower_corrected, above: 0.8}
    severity: MINOR
  silent: {description: The neutron monitor is silent, pv: nm:total, stale: 5min}
