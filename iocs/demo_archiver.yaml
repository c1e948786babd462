# The archiver of `stationioc demo`.
archiver: archiver
prefix: "DEMO:ARCH:"
description: Archives the demo's stations
store: $(DIR=.)/archive
http: $(HTTP=17668)
groups:
  cosmic: {iocs: ["ARAGATS:"]}
  hut: {iocs: ["HUT:"]}
  health: {pvs: ["pva://ARAGATS:ioc:IOC_CPU_LOAD", "HUT:ioc:IOC_CPU_LOAD"], mode: scan, period: 10s, retention: 30d}
