# An 18NM64 neutron monitor on a counting board. By default ArNM, on Aragats; ID, REGION and ALTITUDE make it another.
# Counts are summed over PERIOD (1min) from intervals of INTERVAL (1s). BETA (1/mbar) and P0 (mbar) correct them for pressure.
# Each `normal` is only for simulation.
driver: counter
description: 18NM64 neutron monitor
interval: $(INTERVAL=1s)
integrate: {period: $(PERIOD=1min)}
detector:
  id: $(ID=ArNM)
  title: $(REGION=Aragats) neutron monitor
  type: 18NM64
  location: {country: Armenia, region: "$(REGION=Aragats)", latitude: 40.5, longitude: 44.167, altitude: $(ALTITUDE=3200)}
  cutoff_rigidity: 7.6
  geometry:
    layers:
      1: {description: Proportional counters, sensors: {"{1..18}": {type: counter}}}
records:
  "tube{1..18}":
    type: longin
    desc: Counts in tube $(N)
    egu: counts
    normal: 40
    integrate: sum
    io: {channel: $(N)}
    channel: {particle: neutron, layer: 1, sensor: $(N)}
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
    desc: Counts in all tubes
    egu: counts
    sum: "tube{1..18}"
    mdel: -1
    adel: -1
    channel: {particle: neutron, role: total}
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
    channel: {particle: neutron, role: corrected}
