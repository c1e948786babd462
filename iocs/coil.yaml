# A coil's supply and its DAQ, both behind one OPC UA server; python -m stationioc.drivers.opcua.coil PORT stands in for that.
ioc: coil
prefix: "COIL:"
description: The coil's supply and the DAQ
devices:
  ps:
    driver: opcua
    url: $(URL=opc.tcp://127.0.0.1:$(PORT=4840))
    mount: Coil/PS
    records:
      Control:Current: {type: ao, egu: A, prec: 3}
      Control:Voltage: {type: ao, egu: V, prec: 1}
      Monitoring:Current: {type: ai, egu: A, prec: 3}
      Monitoring:Temperature: {type: ai, egu: degC, prec: 1, high: 45, hihi: 50}
  acq:
    driver: opcua
    url: $(URL=opc.tcp://127.0.0.1:$(PORT=4840))
    records:
      state: {type: stringin, io: {node: Acquisition/State}}
      start: {type: bo, command: true, io: {node: Acquisition/start}}
      stop: {type: bo, command: true, io: {node: Acquisition/stop}}
sequences:
  discharge:
    description: Bring the coil's current to zero
    steps:
      - {ramp: ps:Control:Current, to: 0, rate: 2}
      - {until: "A<0.01", inpa: ps:Monitoring:Current, timeout: 10s}
machines:
  daq:
    states: [stopped, running]
    transitions:
      start: {from: stopped, to: running, steps: [{put: acq:start, value: 1}]}
      stop: {from: running, to: stopped, steps: [{put: acq:stop, value: 1}]}
interlocks:
  overheat:
    description: The coil is too hot
    when: A>50
    inpa: ps:Monitoring:Temperature
    steps: [{put: ps:Control:Current, value: 0}]
