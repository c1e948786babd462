# The Nor Amberd Multidirectional Muon Monitor, on a board that also counts the 36 coincidences of its two layers.
# Counts are summed over PERIOD (1min) from intervals of INTERVAL (1s). BETA (1/mbar) and P0 (mbar) correct them for pressure.
# The default BETA is that of the station's neutron monitor: fit this detector's own. Each `normal` is only for simulation.
driver: counter
description: Nor Amberd Multidirectional Muon Monitor
interval: $(INTERVAL=1s)
integrate:
  period: $(PERIOD=1min)
  correlations: [[upper1, lower1], [upper2, lower2], [upper3, lower3], [upper4, lower4], [upper5, lower5], [upper6, lower6]]
detector:
  id: NAMMM
  title: Nor Amberd Multidirectional Muon Monitor
  type: Muon telescope
  location: {country: Armenia, region: "Nor Amberd", latitude: 40.5, longitude: 44.167, altitude: 2000}
  cutoff_rigidity: 7.6
  geometry:
    layers:
      upper: {z: 1, sensors: {"{1..6}": {width: 0.9, length: 0.9, type: scintillator}}}
      lower: {z: 0, sensors: {"{1..6}": {width: 0.9, length: 0.9, type: scintillator}}}
records:
  "upper{1..6}":
    type: longin
    desc: Charged particles in upper $(N)
    egu: counts
    normal: 250
    integrate: sum
    io: {channel: $(N)}
    channel: {particle: charged, energy_min: 7, layer: upper, sensor: $(N)}
  "lower{1..6}":
    type: longin
    desc: Muons in lower $(N)
    egu: counts
    normal: 150
    integrate: sum
    io: {channel: $(=6+$(N))}
    channel: {particle: muon, energy_min: 350, layer: lower, sensor: $(N)}
  "dir1-{1..6}":
    type: longin
    desc: Upper 1 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=12+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 1-$(N)}
  "dir2-{1..6}":
    type: longin
    desc: Upper 2 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=18+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 2-$(N)}
  "dir3-{1..6}":
    type: longin
    desc: Upper 3 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=24+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 3-$(N)}
  "dir4-{1..6}":
    type: longin
    desc: Upper 4 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=30+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 4-$(N)}
  "dir5-{1..6}":
    type: longin
    desc: Upper 5 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=36+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 5-$(N)}
  "dir6-{1..6}":
    type: longin
    desc: Upper 6 with lower $(N)
    egu: counts
    normal: 10
    integrate: sum
    io: {channel: $(=42+$(N))}
    channel: {particle: muon, energy_min: 350, direction: 6-$(N)}
  pressure:
    type: ai
    desc: Air pressure
    egu: mbar
    prec: 2
    normal: $(P0=792.8)
    integrate: mean
    io: {sensor: 1}
    channel: {type: pressure}
  hv: {type: ao, desc: High voltage, egu: V, val: $(HV=0), drvl: 0, drvh: $(HV_MAX=3000), io: {hv: 1}}
  hv_read: {type: ai, desc: Measured high voltage, egu: V, mdel: 1, adel: 1, io: {hv_read: 1}}
  upper_total:
    type: calc
    desc: Charged particles in the upper layer
    egu: counts
    sum: "upper{1..6}"
    mdel: -1
    adel: -1
    channel: {particle: charged, energy_min: 7, layer: upper, role: total}
  upper_corrected:
    type: calc
    desc: Total, corrected for pressure
    egu: counts
    prec: 1
    calc: A*EXP(C*(B-D))
    inpa: upper_total
    inpb: pressure
    c: $(BETA=0.0071)
    d: $(P0=792.8)
    channel: {particle: charged, energy_min: 7, layer: upper, role: corrected}
  lower_total:
    type: calc
    desc: Muons in the lower layer
    egu: counts
    sum: "lower{1..6}"
    mdel: -1
    adel: -1
    channel: {particle: muon, energy_min: 350, layer: lower, role: total}
  lower_corrected:
    type: calc
    desc: Total, corrected for pressure
    egu: counts
    prec: 1
    calc: A*EXP(C*(B-D))
    inpa: lower_total
    inpb: pressure
    c: $(BETA=0.0071)
    d: $(P0=792.8)
    channel: {particle: muon, energy_min: 350, layer: lower, role: corrected}
