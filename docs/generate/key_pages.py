"""The pages of keys: which table stands where, and the words around it."""

import tomllib
from collections.abc import Iterator
from pkgutil import resolve_name
from typing import NamedTuple

from keys import Links, key_table, rows_of
from markup import ROOT, anchor, fault, page, see, table
from record_keys import record_tables

from stationioc.kinds import PARTS
from stationioc.layout.entry_points import GROUP
from stationioc.layout.files import ServerFile
from stationioc.yamlfile.model import Extension, Model, extended


class Table(NamedTuple):
    title: str
    model: str
    """As module:Class, under stationioc."""
    topic: str
    text: str = ""
    also_for: str = ""
    """Another model, whose keys are all among these."""


class Page(NamedTuple):
    title: str
    contents: str
    text: str
    tables: tuple[Table, ...]


def _driver(name: str, module: str, options: str, io: str, topic: str, what: str, note: str = "") -> list[Table]:
    return [
        Table(f"{name} options", f"drivers.{module}:{options}", topic, f"`driver: {name}` {what}."),
        Table(f"{name} io", f"drivers.{module}:{io}", topic, note),
    ]


_ONE = "Give exactly one of"
_EVERY_FILE = "It also has the [keys of every file](ioc.md#keys-of-every-file)."
_DETECTORS, _CONTROL, _ALERTS = "ioc/detectors.md", "ioc/control.md", "ioc/alerts.md"
_HELP = "[Keys](../keys.md) says how to read the tables."
_DASHBOARDS = "../how-to/dashboards.md"

# fmt: off
PAGES = {
    "ioc.md": Page("Keys of an IOC", "The top of an IOC's file, what every file has, devices and the tree", "", (
        Table("IOC", "layout.files:IocFile", "ioc/files.md", f"An IOC's file starts with `ioc`. {_EVERY_FILE}"),
        Table("Keys of every file", "layout.files:ServerFile", "ioc/network.md",
              "The file of an IOC, an archiver, a site, a console or a gateway can have these."),
        Table("Device", "layout.files:DeviceKeys", "ioc/files.md",
              "Any other key of a device is one of its [driver's options](drivers.md)."),
        Table("Ports", "layout.files:Ports", "ioc/network.md", "The EPICS variables can set these ports too."),
        Table("Access rule", "layout.access:Rule", "ioc/access.md", "A put matches a rule if it meets all its keys."),
        Table("Log", "layout.files:Log", "ioc/access.md"),
        Table("Database", "features.database.files:DatabaseKeys", "ioc/epics-files.md",
              "A path alone stands for `{file: PATH}`."),
        Table("Branch", "features.tree.plan:BranchKeys", "ioc/tree.md"),
        Table("Journal", "features.journal.plan:JournalKeys", "archive/journal.md"),
        Table("Post-mortem", "features.postmortem.plan:PostMortemKeys", "site/shell.md"),
    )),
    "records.md": Page(
        "Keys of records", "The record types, and the keys that any record can have",
        "A record's keys are EPICS field names, in any letter case, and a few more. Each type has the keys of"
        " [every record](#every-record), and those of the tables in its row below. [Linked records](linked-records.md)"
        " have more keys, and more types.", (
        Table("State", "layout.record_types:State", "ioc/records.md", "A label alone stands for `{label: LABEL}`."),
        Table("Calibration", "layout.calibration:Calibration", "ioc/calibration.md"),
        Table("Sampling", "layout.record_types:Sampling", "archive/journal.md"),
    )),
    "linked-records.md": Page(
        "Keys of linked records", "The keys that join records, and types such as `calcout`, `seq` and `fanout`",
        "A record becomes linked when it has a key or a type that only this page lists. Each"
        " type has the keys of [every record](records.md#every-record), those of"
        " [every linked record](#every-linked-record), and those of the tables in its row below. Where a key stands in"
        " two of them, the later table holds. The defaults are those without `base: true`.\n\n"
        "As in a `.db` file, a key may also name a field that the record works out for itself, such as `udf`, `sevr`,"
        " `oval` or `mlst`. That gives the field its first value at most, so those keys are not listed.", (),
    ),
    "links.md": Page("Keys of a link", "Serial ports, TCP, UDP and CAN", "", (
        Table("Link", "layout.links:LinkKeys", "drivers/links.md", f"{_ONE} `serial`, `tcp`, `udp` and `can`."),
    )),
    "drivers.md": Page(
        "Keys of drivers", "The options of each driver, and the `io` of its records",
        "A driver's options stand in the device, beside its [own keys](ioc.md#device). A record's `io` says where the"
        " driver finds that record's value.", (
        *_driver("canopen", "canopen.model", "CanopenOptions", "CanopenIo", "drivers/canopen.md",
                 "talks to a CANopen node"),
        Table("canopen PDO", "drivers.canopen.model:TpdoKeys", "drivers/canopen.md",
              "What is left out is as the EDS or DCF has it. Only a `tpdo` has a `timer`.", also_for="RpdoKeys"),
        *_driver("caproto", "caproto.model", "CaprotoOptions", "CaprotoIo", "drivers/caproto.md", "runs a caproto IOC"),
        *_driver("counter", "counter.model", "CounterOptions", "CounterIo", "drivers/counter.md",
                 "reads a counting board", "Give exactly one of these."),
        Table("counter discovery", "drivers.counter.model:Discover", "drivers/counter.md"),
        *_driver("elmb", "elmb.model", "ElmbOptions", "ElmbIo", "drivers/elmb.md", "reads an ELMB on a CAN bus",
                 "Give a `channel`, or a `port` and perhaps a `bit`."),
        Table("elmb ADC", "drivers.elmb.model:Adc", "drivers/elmb.md"),
        *_driver("epics", "epics.model", "EpicsOptions", "EpicsIo", "../how-to/other-iocs.md",
                 "mirrors the PVs of another IOC"),
        *_driver("modbus", "modbus.model", "ModbusOptions", "ModbusIo", "drivers/modbus.md",
                 "talks Modbus TCP or RTU", f"{_ONE} `coil`, `discrete`, `input` and `holding`."),
        *_driver("opcua", "opcua.model", "OpcuaOptions", "OpcuaIo", "drivers/opcua.md", "talks to an OPC UA server"),
        Table("opcua security", "drivers.opcua.model:OpcuaSecurity", "drivers/opcua.md"),
        *_driver("replay", "replay.driver", "ReplayOptions", "ReplayIo", "drivers/replay.md", "plays a recorded table"),
        *_driver("sim", "sim.driver", "SimOptions", "Signal", "drivers/sim.md", "makes values up"),
        *_driver("stream", "stream.model", "StreamOptions", "StreamIo", "drivers/stream.md",
                 "runs StreamDevice protocol files"),
        *_driver("text", "text.model", "TextOptions", "TextIo", "drivers/text.md",
                 "talks to an instrument in lines of text"),
        Table("text step", "drivers.text.model:TextStep", "drivers/text.md",
              "A line of text alone stands for `{send: TEXT}`. The keys of a step take effect in this order."),
        Table("text identity", "drivers.text.model:Identity", "drivers/text.md"),
    )),
    "control.md": Page(
        "Keys of control and alerts", "Sequences, state machines, interlocks, alerts and notifications",
        "These stand under `sequences`, `machines`, `interlocks`, `alerts` and `notify` in an [IOC's file](ioc.md).", (
        Table("Sequence", "features.control.model:SequenceKeys", _CONTROL),
        Table("Step", "features.control.model:StepKeys", _CONTROL,
              f"{_ONE} `put`, `ramp`, `wait`, `until`, `send` and `call`."),
        Table("Machine", "features.control.model:MachineKeys", _CONTROL),
        Table("Transition", "features.control.model:TransitionKeys", _CONTROL),
        Table("Interlock", "features.control.model:InterlockKeys", _CONTROL),
        Table("Alert", "features.alerts.model:Alert", _ALERTS,
              "Give one condition: `low` and `high`, `stale`, `disconnected`, `departure` or `correlation`."),
        Table("Departure", "features.alerts.model:Departure", _ALERTS),
        Table("Correlation", "features.alerts.model:Correlation", _ALERTS),
        Table("Notification", "features.alerts.model:Notify", _ALERTS),
    )),
    "detectors.md": Page(
        "Keys of detectors", "Integration, a detector's description of itself, and daily files",
        "These stand under a [device's](ioc.md#device) `integrate` and `detector`, a record's `channel`, and an IOC's"
        " `daily`.", (
        Table("Integration", "features.detectors.model:Integrate", _DETECTORS),
        Table("Detector", "features.detectors.model:Installation", _DETECTORS),
        Table("Contact", "features.detectors.model:Maintainer", _DETECTORS,
              "A `collaboration` has only the first three.", also_for="Contact"),
        Table("Location", "features.detectors.model:Location", _DETECTORS),
        Table("Geometry", "features.detectors.model:Geometry", _DETECTORS),
        Table("Layer", "features.detectors.model:Layer", _DETECTORS),
        Table("Sensor", "features.detectors.model:Sensor", _DETECTORS),
        Table("Channel", "features.detectors.model:Meaning", _DETECTORS,
              "Its units, description and acceptable range are the record's `egu`, `desc`, `low` and `high`."),
        Table("Daily files", "features.detectors.model:Daily", _DETECTORS),
    )),
    "archiver.md": Page("Keys of an archiver", "The store, logging groups, the spool and HTTP", "", (
        Table("Archiver", "archive.model:ArchiverFile", "archive/archiver.md",
              f"An archiver's file starts with `archiver`. {_EVERY_FILE}"),
        Table("Logging group", "archive.model:Group", "archive/groups.md"),
        Table("Spool", "archive.model:SpoolKeys", "archive/archiver.md"),
        Table("Management", "archive.model:Manage", "archive/http.md", "A request must meet all that is given."),
    )),
    "site.md": Page("Keys of a site, a console and a gateway", "Processes, dashboards and AMQP mounts", "", (
        Table("Site", "site.model:SiteFile", "site/site.md", f"A site's file starts with `site`. {_EVERY_FILE}"),
        Table("Process", "site.model:Process", "site/site.md", "A path alone stands for `{file: PATH}`."),
        Table("Console", "console.model:ConsoleFile", "site/console.md",
              f"A console's file starts with `console`. {_EVERY_FILE}"),
        Table("Dashboard", "console.dashboards:Dashboard", _DASHBOARDS),
        Table("Panel", "console.dashboards:Panel", _DASHBOARDS, f"{_ONE} `values`, `states`, `setpoints` and `trend`."),
        Table("Axis", "console.dashboards:Axis", _DASHBOARDS),
        Table("TLS", "console.model:Tls", "site/console.md"),
        Table("Gateway", "gateway.model:GatewayFile", "site/gateway.md",
              f"A gateway's file starts with `gateway`. {_EVERY_FILE}"),
        Table("Mount", "gateway.model:Mount", "site/gateway.md", f"{_ONE} `prefix`, `variable` and `method`."),
        Table("Setup", "gateway.model:Setup", "site/gateway.md"),
    )),
}
# fmt: on

INTRODUCTION = """\
These pages list every key that a YAML file can have. They are made from the code that reads the files.
Each table links to the page that explains its topic with examples."""
HOW_TO_READ = """\
## How to read the tables

**Key** is the name to write. A row such as `inpa` … `inpu` stands for a whole series of keys.

**Value** is what may follow the key. A link there leads to another table, and the value is then a mapping with that
table's keys. "By name" means a mapping whose keys are names of your choice.

**Default** is what holds if you leave the key out, or write nothing after it. If it says "required", you must give the
key. If it is empty, the key is simply not in use, unless its meaning says what happens then.

| Value | How to write it |
|---|---|
| a duration | `100ms`, `5s`, `1min`, `1h`, `30d`, `2w`, `1y`, or a number of seconds |
| a size | A number of bytes, or `500MB`, `2GB` or `1GiB`. The least is `100kB`. |
| a number | `20`, `-0.5` or `1e9` |
| a whole number | `31`. Most keys also take `0x1F`. |
| true or false | `true` or `false`; also `yes` or `no`, and `on` or `off` |
| text | Any text. Quote it if it ends with a colon, starts with `*`, `%` or `{`, or has a comma inside `{ }`. |
| secret text | A password or the like, which is never shown. `$(NAME)` takes it from the environment. |
| a name | Up to 25 letters, digits, `-` and `_` |
| a path | A file or a folder. A relative path starts from the folder of the file that names it. |
| a severity | `NO_ALARM`, `MINOR`, `MAJOR` or `INVALID` |
| an expression | A formula in the CALC language of EPICS, such as `A>40` |
| a record link | A PV's name, perhaps with words such as `PP` or `MS` after it; or a constant |
| a list | `[a, b]`, or one item a line after `-`. For most lists of names, one item can stand without the brackets. |

Any value may hold macros, such as `$(P)`."""


def key_pages() -> dict[str, str]:
    kinds = [model for names in PARTS.values() for base, model in resolve_name(names[0]).keys if base is ServerFile]
    of_an_ioc = tuple(each for name in PARTS["ioc"] for each in resolve_name(name).keys if each[0] is not ServerFile)
    links = {
        name: f"[{each.title}]({file}{anchor(each.title)})"
        for file, content in PAGES.items()
        for each in content.tables
        for name in (each.model.partition(":")[2], each.also_for)
    }
    links |= {"device": links["DeviceKeys"], "record": "[Record](records.md)", "io": "[the driver's keys](drivers.md)"}
    records, linked = record_tables(of_an_ioc, links)
    ahead = {"records.md": records, "linked-records.md": linked, "drivers.md": [_driver_overview()]}
    pages = {}
    for file, content in PAGES.items():
        tables = (block for each in content.tables for block in _table(each, of_an_ioc, links))
        text = page(content.title, content.text, _HELP, *ahead.get(file, ()), *tables)
        pages[f"keys/{file}"] = text.replace(f"]({file}#", "](#")
    overview = table(
        ("Page", "What it lists"), ((f"[{p.title}](keys/{file})", p.contents) for file, p in PAGES.items())
    )
    lacking = [fault(f"{model.__name__} has no table") for model in kinds if model.__name__ not in links]
    return {"keys.md": page("Keys", INTRODUCTION, overview, f"{HOW_TO_READ} {see('ioc/files.md')}", *lacking)} | pages


def _table(each: Table, extensions: tuple[Extension, ...], links: Links) -> Iterator[str]:
    model: type[Model] = resolve_name(f"stationioc.{each.model}")
    rows = rows_of(extended(model, extensions), links)
    if issubclass(model, ServerFile) and model is not ServerFile:
        common = rows_of(ServerFile, links)
        rows = [row for row in rows if row not in common]
    yield from (f"## {each.title}", f"{each.text} {see(each.topic, folder='..')}".strip(), key_table(rows))


def _driver_overview() -> str:
    titles = {each.title for each in PAGES["drivers.md"].tables}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    names = sorted(project["entry-points"][GROUP])
    links = (
        f"[`{name}`]({anchor(f'{name} options')})" if f"{name} options" in titles else fault(f"{name} has no table")
        for name in names
    )
    return f"The drivers are {', '.join(links)}."
