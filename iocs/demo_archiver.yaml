# The archiver of `stationioc demo`.
archiver: demo-archiver
prefix: "DEMO:ARCH:"
description: Archives the demo station
store: $(STORE)
groups:
  cosmic:
    pvs: ["DEMO:nm:tube{1..18}", "DEMO:nm:total", "DEMO:nm:corrected", "pva://DEMO:nm:pressure"]
  station:
    pvs: ["DEMO:hut:temp", "DEMO:hv", "DEMO:mode", "pva://DEMO:note"]
