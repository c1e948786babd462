site_name: stationioc
site_description: EPICS soft IOCs for detector stations, and their archiver
site_dir: build/manual
use_directory_urls: false  # so that its pages also open as files, with no server
exclude_docs: generate/
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: readthedocs
  highlightjs: false  # it would come from the internet, which a station may lack
extra_css: [manual.css]
markdown_extensions: [{codehilite: {noclasses: true, guess_lang: false}}, {toc: {permalink: true}}]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Bring what you have:
          - how-to/moving-in.md
          - how-to/convert.md
          - how-to/other-iocs.md
          - how-to/caproto.md
      - Add an instrument:
          - how-to/write-a-driver.md
          - how-to/test-a-driver.md
          - how-to/simulation.md
          - how-to/embedding.md
      - Use the data:
          - how-to/dashboards.md
          - how-to/pandas.md
          - how-to/phoebus.md
          - how-to/grafana.md
          - how-to/bluesky.md
          - how-to/forbush.md
      - Keep it running:
          - how-to/arm.md
          - how-to/backup.md
          - how-to/upgrade.md
          - how-to/troubleshooting.md
  - Reference:
      - reference/commands.md
      - Keys:
          - reference/keys.md
          - reference/keys/ioc.md
          - reference/keys/records.md
          - reference/keys/linked-records.md
          - reference/keys/links.md
          - reference/keys/drivers.md
          - reference/keys/control.md
          - reference/keys/detectors.md
          - reference/keys/archiver.md
          - reference/keys/site.md
      - reference/python.md
      - reference/alarms.md
      - reference/formats.md
      - The IOC:
          - reference/ioc/files.md
          - reference/ioc/epics-files.md
          - reference/ioc/records.md
          - reference/ioc/record-links.md
          - reference/ioc/synapps.md
          - reference/ioc/calibration.md
          - reference/ioc/polling.md
          - reference/ioc/network.md
          - reference/ioc/access.md
          - reference/ioc/autosave.md
          - reference/ioc/reload.md
          - reference/ioc/alerts.md
          - reference/ioc/control.md
          - reference/ioc/tree.md
          - reference/ioc/detectors.md
      - Drivers:
          - reference/drivers/links.md
          - reference/drivers/text.md
          - reference/drivers/stream.md
          - reference/drivers/modbus.md
          - reference/drivers/opcua.md
          - reference/drivers/canopen.md
          - reference/drivers/elmb.md
          - reference/drivers/counter.md
          - reference/drivers/caproto.md
          - reference/drivers/epics.md
          - reference/drivers/replay.md
          - reference/drivers/sim.md
          - reference/drivers/interface.md
      - The archive:
          - reference/archive/archiver.md
          - reference/archive/groups.md
          - reference/archive/journal.md
          - reference/archive/query.md
          - reference/archive/http.md
          - reference/archive/clickhouse.md
      - The site:
          - reference/site/site.md
          - reference/site/console.md
          - reference/site/shell.md
          - reference/site/gateway.md
  - Explanation:
      - explanation/architecture.md
      - explanation/promise.md
      - explanation/differences.md
      - explanation/benchmarks.md
      - explanation/comparison.md
