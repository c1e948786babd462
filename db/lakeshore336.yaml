# A Lake Shore 336 temperature controller: inputs A to D, and the two heater loops. Tried only against the simulator.
# Its link is {tcp: "HOST:7777"}, or over USB {serial: PORT, baud: 57600, bits: 7, parity: odd}.
# Macros: TMAX, the highest setpoint. Setpoints are in the control input's preferred units, taken to be kelvin.
# A temperature is INVALID unless its status is 0. Each command ends with *ESR?, which is 0 if it was carried out.
driver: text
description: Lake Shore 336 temperature controller
terminator: "\r\n"
pause: 50ms
identity: {query: "*IDN?", reply: "LSCI,MODEL336,"}
init: {send: "*ESR?", expect: "%*d"}  # reading it clears the power-on bit
records:
  temp_a:
    type: ai
    desc: Temperature at input A
    egu: K
    prec: 3
    normal: 4.2
    io: {query: "KRDG? A;RDGST? A", reply: "%f;%*{000|0}"}
  status_a:
    type: longin
    desc: Reading status of input A; 0 is good
    io: {query: "KRDG? A;RDGST? A", reply: "%*f;%d"}
  temp_b:
    type: ai
    desc: Temperature at input B
    egu: K
    prec: 3
    normal: 45
    io: {query: "KRDG? B;RDGST? B", reply: "%f;%*{000|0}"}
  status_b:
    type: longin
    desc: Reading status of input B; 0 is good
    io: {query: "KRDG? B;RDGST? B", reply: "%*f;%d"}
  temp_c:
    type: ai
    desc: Temperature at input C
    egu: K
    prec: 3
    normal: 77
    io: {query: "KRDG? C;RDGST? C", reply: "%f;%*{000|0}"}
  status_c:
    type: longin
    desc: Reading status of input C; 0 is good
    io: {query: "KRDG? C;RDGST? C", reply: "%*f;%d"}
  temp_d:
    type: ai
    desc: Temperature at input D
    egu: K
    prec: 3
    normal: 295
    io: {query: "KRDG? D;RDGST? D", reply: "%f;%*{000|0}"}
  status_d:
    type: longin
    desc: Reading status of input D; 0 is good
    io: {query: "KRDG? D;RDGST? D", reply: "%*f;%d"}
  "heater{1..2}":
    type: ai
    desc: Output of heater $(N)
    egu: "%"
    prec: 1
    normal: 20
    io: {query: "HTR? $(N)", reply: "%f"}
  "heater_status{1..2}":
    type: mbbi
    desc: Fault of heater $(N)
    states: [OK, {label: Open load, severity: MAJOR}, {label: Short, severity: MAJOR}]
    io: {query: "HTRST? $(N)", reply: "%d"}
  "setpoint_rbv{1..2}":
    type: ai
    desc: Present setpoint of loop $(N)
    egu: K
    prec: 3
    io: {query: "SETP? $(N)", reply: "%f"}
  "setpoint{1..2}":
    type: ao
    desc: Setpoint of loop $(N)
    egu: K
    prec: 3
    drvl: 0
    drvh: $(TMAX=325)
    io:
      command: {send: "SETP $(N),%.3f;*ESR?", expect: "%*{000|0}"}
      query: "SETP? $(N)"
      reply: "%f"
  "range{1..2}":
    type: mbbo
    desc: Range of heater $(N)
    states: [Off, Low, Medium, High]
    io:
      command: {send: "RANGE $(N),%d;*ESR?", expect: "%*{000|0}"}
      query: "RANGE? $(N)"
      reply: "%d"
  "ramp{1..2}":
    type: bo
    desc: Whether setpoint $(N) ramps
    states: [Off, On]
    io:
      command: {send: "RAMP $(N),%d,%(ramp_rate$(N)).1f;*ESR?", expect: "%*{000|0}"}
      query: "RAMP? $(N)"
      reply: "%d,%*f"
  "ramp_rate{1..2}":
    type: ao
    desc: Ramp rate of setpoint $(N)
    egu: K/min
    prec: 1
    io:
      command: {send: "RAMP $(N),%(ramp$(N))d,%.1f;*ESR?", expect: "%*{000|0}"}
      query: "RAMP? $(N)"
      reply: "%*d,%f"
  "p{1..2}":
    type: ao
    desc: Proportional gain of loop $(N)
    prec: 1
    io:
      command: {send: "PID $(N),%.1f,%(i$(N)).1f,%(d$(N)).1f;*ESR?", expect: "%*{000|0}"}
      query: "PID? $(N)"
      reply: "%f,%*f,%*f"
  "i{1..2}":
    type: ao
    desc: Integral gain of loop $(N)
    prec: 1
    io:
      command: {send: "PID $(N),%(p$(N)).1f,%.1f,%(d$(N)).1f;*ESR?", expect: "%*{000|0}"}
      query: "PID? $(N)"
      reply: "%*f,%f,%*f"
  "d{1..2}":
    type: ao
    desc: Derivative gain of loop $(N)
    prec: 1
    io:
      command: {send: "PID $(N),%(p$(N)).1f,%(i$(N)).1f,%.1f;*ESR?", expect: "%*{000|0}"}
      query: "PID? $(N)"
      reply: "%*f,%*f,%f"
