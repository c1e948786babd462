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
records:
  heater: {type: ao, desc: Hut heater, egu: W, val: 400, drvl: 0, drvh: 3000, high: 2000, hihi: 2800}
  mode: {type: mbbo, desc: Run mode, states: [Off, Calibrate, Count], val: Count}
  note: {type: lso, desc: A note for the next shift, val: All is well}
