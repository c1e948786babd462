# A Pfeiffer TPG 261 or 262 gauge controller. Tried only against the simulator. Its link is {serial: PORT, baud: 9600}.
# Macros: EGU, the unit that the controller is set to, which `unit` shows. A TPG 261 has only gauge 1.
# The controller acknowledges each mnemonic (ACK, or NAK), and sends the data when asked with a lone ENQ.
# A pressure is INVALID unless its status is OK: the number that comes with any other status is no measurement.
driver: text
description: Pfeiffer TPG 26x gauge controller
terminator: "\r\n"
errors: "\x15"
records:
  unit:
    type: mbbi
    desc: Pressure unit
    scan: 10 second
    states: [mbar, Torr, Pa]
    io:
      query: [{send: UNI, expect: "\x06"}, &enquire {send: "\x05", terminator: ""}]
      reply: "%d"
  "pressure{1..2}":
    type: ai
    desc: Pressure at gauge $(N)
    egu: $(EGU=mbar)
    prec: 3
    form: Exponential
    normal: 2e-6
    io:
      query: [{send: PR$(N), expect: "\x06"}, *enquire]
      reply: "0,%E"
  "status{1..2}":
    type: mbbi
    desc: Status of gauge $(N)
    states:
      - OK
      - {label: Underrange, severity: MINOR}
      - {label: Overrange, severity: MINOR}
      - {label: Sensor error, severity: MAJOR}
      - Sensor off
      - No sensor
      - {label: Identification error, severity: MAJOR}
    io:
      query: [{send: PR$(N), expect: "\x06"}, *enquire]
      reply: "%d,%*E"
  gauge1:
    type: stringin
    desc: Type of gauge 1
    scan: 10 second
    normal: PKR
    io:
      query: [{send: TID, expect: "\x06"}, *enquire]
      reply: "%[^,],%(gauge2)#s"
  gauge2: {type: stringin, desc: Type of gauge 2, normal: TPR}
  sensor1:
    type: mbbo
    desc: Switch of gauge 1
    scan: slow
    states: [Not switchable, Off, On]
    io:
      command: [{send: "SEN,%d,0", expect: "\x06"}, *enquire, {expect: "%d,%*d"}]
      query: [{send: SEN, expect: "\x06"}, *enquire]
      reply: "%d,%*d"
  sensor2:
    type: mbbo
    desc: Switch of gauge 2
    scan: slow
    states: [Not switchable, Off, On]
    io:
      command: [{send: "SEN,0,%d", expect: "\x06"}, *enquire, {expect: "%*d,%d"}]
      query: [{send: SEN, expect: "\x06"}, *enquire]
      reply: "%*d,%d"
