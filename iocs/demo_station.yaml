# The detector of `stationioc demo`.
ioc: station
prefix: "DEMO:"
description: A simulated neutron monitor
journal: {max_size: 100MB}
devices:
  nm:
    layout: sim_neutron_monitor
records:
  hv: {type: ao, desc: Tube voltage, egu: V, val: 2800, drvl: 0, drvh: 3000, high: 2900}
  mode: {type: mbbo, desc: Run mode, states: [Off, Calibrate, Count], val: Count}
  note: {type: lso, desc: A note for the next shift, val: All is well}
