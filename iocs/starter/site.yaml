# A site runs several processes on one host, and starts any of them again if it dies. Start it with
#     stationioc run site.yaml
site: lab
prefix: "SITE:"
description: My lab
first_port: $(FIRST_PORT=5250)   # EPICS takes three ports for each process, from this one up
state: state                     # the folder for journals, saved settings and the alarm history
processes:
  station: station.yaml
  archiver: archiver.yaml
  console: console.yaml
