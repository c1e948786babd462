# The station of `stationioc demo`. Nothing here is hardware.
ioc: demo
prefix: "DEMO:"
description: A simulated neutron-monitor station
devices:
  nm:
    layout: sim_neutron_monitor
  hut:
    driver: sim
    description: Simulated sensors in the detector hut
    records:
      temp:
        type: ai
        desc: Hut temperature
        egu: degC
        prec: 1
        scan: fast
        low: 5
        high: 25
        hihi: 30
        hyst: 0.5
        mdel: 0.05
        adel: 0.2
        io: {signal: sine, mean: 18, amplitude: 3, period: 5min, sigma: 0.02}
records:
  hv: {type: ao, desc: Tube voltage, egu: V, val: 2800, drvl: 0, drvh: 3000, high: 2900}
  mode: {type: mbbo, desc: Run mode, states: [Off, Calibrate, Count], val: Count}
  note: {type: lso, desc: A note for the next shift, val: All is well}
