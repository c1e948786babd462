# The Solar Neutron Telescope on Aragats: four thick scintillators under four thin veto ones. The board counts each
# scintillator, then the thick ones together at four thresholds, less what the veto layer saw.
# Counts are summed over PERIOD (1min) from intervals of INTERVAL (1s). BETA (1/mbar) and P0 (mbar) correct them for pressure.
# The default BETA is that of the station's neutron monitor: fit this detector's own. Each `normal` is only for simulation.
driver: counter
description: Solar Neutron Telescope
interval: $(INTERVAL=1s)
integrate:
  period: $(PERIOD=1min)
  correlations: [[veto1, thick1], [veto2, thick2], [veto3, thick3], [veto4, thick4]]
detector:
  id: SNT
  title: Solar Neutron Telescope
  type: Scintillation telescope
  location: {country: Armenia, region: "Aragats", latitude: 40.5, longitude: 44.167, altitude: 3200}
  cutoff_rigidity: 7.6
  geometry:
    layers:
      veto: {description: Thin scintillators, sensors: {"{1..4}": {type: scintillator}}}
      thick: {description: Thick scintillators, sensors: {"{1..4}": {type: scintillator}}}
records:
  "veto{1..4}":
    type: longin
    desc: Charged particles in veto $(N)
    egu: counts
    normal: 400
    integrate: sum
    io: {channel: $(N)}
    channel: {particle: charged, layer: veto, sensor: $(N)}
  "thick{1..4}":
    type: longin
    desc: Counts in thick scintillator $(N)
    egu: counts
    normal: 300
    integrate: sum
    io: {channel: $(=4+$(N))}
    channel: {particle: charged, layer: thick, sensor: $(N)}
  "above120":
    type: longin
    desc: Neutrons above 120 MeV
    egu: counts
    normal: 80
    integrate: sum
    io: {channel: 9}
    channel: {particle: neutron, energy_min: 120, layer: thick}
  "above200":
    type: longin
    desc: Neutrons above 200 MeV
    egu: counts
    normal: 40
    integrate: sum
    io: {channel: 10}
    channel: {particle: neutron, energy_min: 200, layer: thick}
  "above300":
    type: longin
    desc: Neutrons above 300 MeV
    egu: counts
    normal: 20
    integrate: sum
    io: {channel: 11}
    channel: {particle: neutron, energy_min: 300, layer: thick}
  "above500":
    type: longin
    desc: Neutrons above 500 MeV
    egu: counts
    normal: 8
    integrate: sum
    io: {channel: 12}
    channel: {particle: neutron, energy_min: 500, layer: thick}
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
    desc: Counts in all thick scintillators
    egu: counts
    sum: "thick{1..4}"
    mdel: -1
    adel: -1
    channel: {particle: charged, layer: thick, role: total}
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
    channel: {particle: charged, layer: thick, role: corrected}
