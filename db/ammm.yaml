# The AMMM underground muon detector on Aragats. SENSORS, up to 21, is how many inputs its board counts; 16 is a guess.
# Counts are summed over PERIOD (1min) from intervals of INTERVAL (1s). BETA (1/mbar) and P0 (mbar) correct them for pressure.
# The default BETA is that of the station's neutron monitor: fit this detector's own. Each `normal` is only for simulation.
driver: counter
description: AMMM underground muon detector
interval: $(INTERVAL=1s)
integrate: {period: $(PERIOD=1min)}
detector:
  id: AMMM
  title: AMMM underground muon detector
  type: Underground muon detector
  location: {country: Armenia, region: "Aragats", latitude: 40.5, longitude: 44.167, altitude: 3200}
  cutoff_rigidity: 7.6
  geometry:
    layers:
      1: {sensors: {"{1..$(SENSORS=16)}": {}}}
records:
  "sensor{1..$(SENSORS=16)}":
    type: longin
    desc: Counts in sensor $(N)
    egu: counts
    normal: 50
    integrate: sum
    io: {channel: $(N)}
    channel: {particle: muon, energy_min: 5000, layer: 1, sensor: $(N)}
  pressure:
    type: ai
    desc: Air pressure
    egu: mbar
    prec: 2
    normal: $(P0=684.9)
    integrate: mean
    io: {sensor: 1}
    channel: {type: pressure}
  hv: {type: ao, desc: High voltage, egu: V, val: $(HV=0), drvl: 0, drvh: $(HV_MAX=3000), io: {hv: 1}}
  hv_read: {type: ai, desc: Measured high voltage, egu: V, mdel: 1, adel: 1, io: {hv_read: 1}}
  total:
    type: calc
    desc: Counts in all sensors
    egu: counts
    sum: "sensor{1..$(SENSORS=16)}"
    mdel: -1
    adel: -1
    channel: {particle: muon, energy_min: 5000, role: total}
  corrected:
    type: calc
    desc: Total, corrected for pressure
    egu: counts
    prec: 1
    calc: A*EXP(C*(B-D))
    inpa: total
    inpb: pressure
    c: $(BETA=0.0073)
    d: $(P0=684.9)
    channel: {particle: muon, energy_min: 5000, role: corrected}
