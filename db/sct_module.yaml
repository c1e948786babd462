# A tracker module's four analog channels, from the ELMB's channel FIRST on. The constants and limits are only examples.
records:
  temp:
    type: ai
    desc: Hybrid temperature
    egu: K
    prec: 1
    normal: 293
    lopr: 270
    low: 283
    high: 303
    hihi: 313
    hopr: 330
    adel: 0.2
    io: {channel: $(FIRST)}
    calibration: {b: 1e-6, law: inverse_log, c: 298.15, d: 3435}
  hv: {type: ai, desc: Bias voltage, egu: V, prec: 1, normal: 150, high: 400, hopr: 500, adel: 2, io: {channel: $(=$(FIRST)+1)}, calibration: {b: 2e-4}}
  leakage: {type: ai, desc: Bias current, egu: uA, prec: 2, normal: 1, high: 5, hihi: 20, hopr: 25, adel: 0.1, io: {channel: $(=$(FIRST)+2)}, calibration: {b: 1e-5}}
  vdd: {type: ai, desc: Digital supply, egu: V, prec: 2, normal: 4, low: 3.6, high: 4.4, hopr: 5, adel: 0.05, io: {channel: $(=$(FIRST)+3)}, calibration: {b: 2e-6}}
