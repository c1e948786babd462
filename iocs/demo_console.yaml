# The console of `stationioc demo`, which makes up a password at each start.
console: console
prefix: "DEMO:WEB:"
description: This page
http: $(CONSOLE=8080)
users:
  demo: $(PASSWORD_HASH=scrypt:1:00000000000000000000000000000000:0000000000000000000000000000000000000000000000000000000000000000)
dashboards:
  shift:
    title: Night shift
    panels:
      - values: [ARAGATS:nm:corrected, ARAGATS:nm:pressure, HUT:air:temp, HUT:dewar:level]
      - {title: Neutron monitor, trend: [ARAGATS:nm:total, ARAGATS:nm:pressure], span: 1d}
      - {title: Cryostat, trend: [HUT:cryo:temp_a, HUT:vacuum:pressure], span: 1d, axes: {Pa: {log: true}}}
      - states: [HUT:mode, HUT:dewar:fill, ARAGATS:alert:forbush, HUT:ioc:device:cryo:connected]
      - setpoints: [HUT:dewar:fill, HUT:heater, HUT:mode]
