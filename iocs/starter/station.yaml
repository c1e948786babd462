# An IOC. Put your own devices here, and apply a change with
#     stationioc reload LAB:
ioc: station
prefix: "LAB:"      # every PV's name starts with this
description: My first station
journal: {}         # keep each sample on this host too, so that the archive has no hole when a link fails
# listen: all       # let clients on other hosts connect
records:
  heater: {type: ao, desc: Heater power, egu: W, val: 100, drvl: 0, drvh: 500, high: 400}
devices:
  air:
    driver: sim     # made-up signals
    records:
      temp:
        type: ai
        desc: Air temperature
        egu: degC
        prec: 1
        high: 30
        io: {signal: sine, mean: 20, amplitude: 3, period: 10min}
