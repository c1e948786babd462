# The coil of coil.yaml, for a control room that speaks the resource protocol.
gateway: cms
prefix: "CMS:"
broker: $(BROKER=amqp://guest:guest@127.0.0.1:5672/)
gate: snemo.cms.gate
setup: {id: snemo, version: "1.0"}
expiry: $(EXPIRY=5min)
mounts:
  "SuperNEMO://Demonstrator/CMS/Coil/PS": {prefix: "COIL:ps:"}
  "SuperNEMO://Demonstrator/CMS/Acquisition": {prefix: "COIL:daq:", methods: [start, stop]}
