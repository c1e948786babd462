# A SCPI power supply with one output. Tried only against the simulator. On a LAN its link is often {tcp: "HOST:5025"}.
# Macros: VMAX and IMAX, to which puts are clamped; IDENTITY, how its answer to *IDN? begins (by default, any maker).
# Each command is followed by SYST:ERR?, so a put that the supply turns down fails with the supply's own words.
driver: text
description: SCPI power supply
terminator: "\n"
errors: '-%*d,"'
identity: {query: "*IDN?", reply: "$(IDENTITY=%*[^,],%*[^,],)"}
records:
  model:
    type: lsi
    desc: Maker, model, serial number, firmware
    scan: 10 second
    io: {query: "*IDN?", reply: "%[^\r]"}
    normal: Simulated,Supply,0,1
  voltage:
    type: ai
    desc: Measured voltage
    egu: V
    prec: 3
    normal: 12
    io: {query: "MEAS:VOLT?", reply: "%f"}
  current:
    type: ai
    desc: Measured current
    egu: A
    prec: 3
    normal: 0.5
    io: {query: "MEAS:CURR?", reply: "%f"}
  voltage_set:
    type: ao
    desc: Voltage setpoint
    egu: V
    prec: 3
    drvl: 0
    drvh: $(VMAX=30)
    scan: slow
    io:
      command: ["*CLS", "VOLT %.4f", &no_error {send: "SYST:ERR?", expect: "%*{+0|0},%*#s"}]
      query: VOLT?
      reply: "%f"
  current_set:
    type: ao
    desc: Current limit
    egu: A
    prec: 3
    drvl: 0
    drvh: $(IMAX=3)
    scan: slow
    io:
      command: ["*CLS", "CURR %.4f", *no_error]
      query: CURR?
      reply: "%f"
  output:
    type: bo
    desc: Output switch
    states: [Off, On]
    scan: slow
    io:
      command: ["*CLS", "OUTP %{OFF|ON}", *no_error]
      query: OUTP?
      reply: "%#{0=0|1=1|OFF=0|ON=1}"
