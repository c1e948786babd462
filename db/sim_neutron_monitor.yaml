# A simulated 18NM64 neutron monitor: Poisson counts from 18 tubes, a barometer, and the corrected rate.
# Macros: RATE, counts a second in one tube; BETA, the barometric coefficient in 1/mbar; P0, the reference pressure.
driver: sim
description: Simulated 18NM64 neutron monitor
records:
  "tube{1..18}":
    type: longin
    desc: Counts in tube $(N)
    egu: counts
    scan: slow
    mdel: -1
    adel: -1
    io: {signal: poisson, mean: $(RATE=40)}
  pressure:
    type: ai
    desc: Air pressure
    egu: mbar
    prec: 2
    scan: slow
    io: {signal: sine, mean: $(P0=684.9), amplitude: 3, period: 20min, sigma: 0.02}
  total:
    type: calc
    desc: Counts in all tubes
    egu: counts
    mdel: -1
    adel: -1
    calc: A+B+C+D+E+F+G+H+I+J+K+L+M+N+O+P+Q+R
    inpa: tube1
    inpb: tube2
    inpc: tube3
    inpd: tube4
    inpe: tube5
    inpf: tube6
    inpg: tube7
    inph: tube8
    inpi: tube9
    inpj: tube10
    inpk: tube11
    inpl: tube12
    inpm: tube13
    inpn: tube14
    inpo: tube15
    inpp: tube16
    inpq: tube17
    inpr: tube18
  corrected:
    type: calc
    desc: Counts corrected for pressure
    egu: counts
    prec: 1
    calc: A*EXP(C*(B-D))
    inpa: total
    inpb: pressure
    c: $(BETA=0.0073)
    d: $(P0=684.9)
