# The slow control of `stationioc demo`: an instrument on a serial line and an ELMB on a CAN bus. Run it with --simulators.
ioc: hut
prefix: "HUT:"
description: A simulated cryostat and the sensors of its hut
journal: {max_size: 100MB}
links:
  usb: {serial: "$(DIR=.)/cryostat.tty", baud: 57600}
  can0: {can: {interface: slcan, channel: "socket://127.0.0.1:$(CAN_PORT=4002)", bitrate: 125000, sleep_after_open: 0}}
devices:
  cryo: {layout: lakeshore336, link: usb}
  rack:
    driver: elmb
    description: Thermistors and supply rails, on an ELMB
    link: can0
    node: 63
    records:
      "temp{1..4}":
        type: ai
        desc: Temperature in rack $(N)
        egu: K
        prec: 1
        normal: 293
        low: 278
        high: 303
        hihi: 313
        adel: 0.05
        io: {channel: $(N)}
        calibration: {b: 1e-6, law: inverse_log, c: 298.15, d: 3435}
      rail: {type: ai, desc: 2.5 V rail, egu: V, prec: 3, normal: 2.4, low: 2.2, io: {channel: 0}, calibration: {b: 1e-6}}
  air:
    driver: sim
    description: Made-up signals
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
        adel: 0.1
        io: {signal: sine, mean: 18, amplitude: 3, period: 5min, sigma: 0.02}
  vacuum:
    driver: sim
    description: A made-up gauge
    records:
      pressure: {type: ai, desc: Insulating vacuum, egu: Pa, prec: 6, io: {signal: noise, mean: 2e-4, sigma: 4e-6}}
  mca:
    driver: sim
    description: A made-up analyser
    records:
      spectrum: {type: waveform, desc: Pulse heights, egu: counts, nelm: 256, io: {signal: sine, mean: 500, amplitude: 400, phase: -90, sigma: 20}}
records:
  # The nitrogen boils off so fast that there is an alarm to practise on, 20 s after the start.
  dewar:level:
    type: calc
    desc: Liquid nitrogen
    egu: "%"
    prec: 1
    scan: 1s
    calc: "A ? MIN(VAL+5, 100) : MAX(VAL-0.1, 12)"
    inpa: dewar:fill NPP NMS
    val: 22
    low: 20
    lolo: 10
  dewar:fill: {type: bo, desc: Filling valve, states: [Closed, Open], val: Closed}
  heater: {type: ao, desc: Hut heater, egu: W, val: 400, drvl: 0, drvh: 3000, high: 2000, hihi: 2800}
  mode: {type: mbbo, desc: Run mode, states: [Off, Calibrate, Count], val: Count}
  note: {type: lso, desc: A note for the next shift, val: All is well}
