"""asyn's ports as links, and the `stream` and `asyn` records on each as a device."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from zlib import crc32

from stationioc.dbfiles.database import DbRecord
from stationioc.dbfiles.script import Call
from stationioc.dbfiles.startup import Startup
from stationioc.dbfiles.values import unescape
from stationioc.epics import IO_INTR
from stationioc.features.database.keys import RecordKeys
from stationioc.features.database.lacks import Lacks
from stationioc.yamlfile.faults import Faults, Place
from stationioc.yamlfile.nodes import Entries, as_tree

LONGEST_KEY = 20  # it is part of the names of housekeeping PVs

_ADDRESS = re.compile(r"@\s*(\S+)\s+([^\s(]+(?:\s*\(.*\))?)\s*(?<=[\s)])([^\s(]\S*)(?:\s.*)?", re.DOTALL)
_HOST = re.compile(r"([^\s:]+:[0-9]+)(?::([0-9]+))?\s*(tcp|udp|http|com|)&?", re.IGNORECASE)
_SETTINGS = {"baud": "baud", "bits": "bits", "parity": "parity", "stop": "stop_bits"}
_FLOWS = {"crtscts": "rtscts", "ixon": "xonxoff", "ixoff": "xonxoff"}
_IDLE_OPTIONS = ("clocal", "ixany", "disconnectonreadtimeout")
_TERMINATORS = {"asynOctetSetInputEos": "reply_terminator", "asynOctetSetOutputEos": "terminator"}
# They tune what a link does by itself.
_PASSED_OVER = re.compile(
    r"asyn(Interpose(Eos|Flush)Config|Set(AutoConnect|QueueLockPort)Timeout|SetMinTimerPeriod|WaitConnect|Show\w+"
    r"|OctetGet(In|Out)putEos)|stream(Reload|Reinit|ReportRecord)"
)


@dataclass
class _AsynPort:
    place: Place
    link: Entries = field(default_factory=Entries)
    options: dict[str, object] = field(default_factory=dict)
    records: dict[str, dict[str, str]] = field(default_factory=dict)  # the `io` of each
    places: dict[str, Place] = field(default_factory=dict)  # where each names the port


class AsynPorts:
    def __init__(self, startup: Startup, given_links: Collection[str], lacks: Lacks, faults: Faults) -> None:
        """`given_links` are those of a YAML file, which take the place of a script's ports."""
        self._ports: dict[str, _AsynPort] = {}
        self._given = given_links
        self._lacks = lacks
        self._faults = faults
        self._found: dict[tuple[str, Path], str | None] = {}  # protocol files, by name and database
        self._as_soft: Counter[Path] = Counter()
        listed = startup.variables.get("STREAM_PROTOCOL_PATH") or os.environ.get("STREAM_PROTOCOL_PATH", "")
        names = re.split("[:;]", listed) if listed or startup.cwd else ()
        self._folders = [*((startup.cwd or Path()) / name for name in names), *startup.templates.folders]
        self.others = [call for call in startup.others if not self._take(call)]

    # A script's calls.

    def _take(self, call: Call) -> bool:
        name, port = call.argument(0), self._ports.get(call.argument(0))
        if call.name in ("drvAsynIPPortConfigure", "drvAsynSerialPortConfigure"):
            if port:
                self._faults.add(call.place, (name,), f"the port is already defined on line {port.place.line}")
            self._ports[name] = port = _AsynPort(call.place)
            self._configure(port, call)
        elif call.name != "asynSetOption" and call.name not in _TERMINATORS:
            return bool(_PASSED_OVER.fullmatch(call.name))
        elif not port and name not in self._given:
            self._lacks.add(call.place, call.name, f"port {name}", "the call is passed over")
        elif call.name in _TERMINATORS:
            port = self._ports.setdefault(name, _AsynPort(call.place))
            port.options.setdefault("reply_terminator", "")
            port.options[_TERMINATORS[call.name]] = unescape(call.argument(2)).decode("latin-1")
        elif port:
            self._set_option(port, call)
        return True

    def _configure(self, port: _AsynPort, call: Call) -> None:
        target = call.argument(1).strip()
        if call.name == "drvAsynSerialPortConfigure":
            keys = {"serial": target}
        elif not (host := _HOST.fullmatch(target)):
            self._lacks.add(call.place, call.argument(0), f"kind of address such as {target!r}", "it is left out")
            return
        elif (kind := host[3].lower()) == "com":
            keys = {"serial": f"rfc2217://{host[1]}"}
        else:
            keys = {"udp" if kind == "udp" else "tcp": host[1]} | ({"local_port": host[2]} if host[2] else {})
            port.options |= {"hang_up": True} if kind == "http" else {}
        for key, value in keys.items():
            port.link.put(key, as_tree(value, call.place), call.place)

    def _set_option(self, port: _AsynPort, call: Call) -> None:
        key, value, place = call.argument(2).lower(), call.argument(3).lower(), call.place
        if key in _IDLE_OPTIONS or (key.startswith("rs485") and value in ("n", "0")):
            return
        if key not in _SETTINGS and key not in _FLOWS:
            self._lacks.add(place, call.argument(0), f"port option {call.argument(2)}", "it is passed over")
        elif "serial" not in port.link:
            self._faults.warn(place, (call.argument(0),), f"{key} is passed over, as this is no serial port")
        elif key in _SETTINGS or value.startswith("y"):
            port.link.put(_SETTINGS.get(key, "flow"), as_tree(_FLOWS.get(key, value), place), place)

    # The records.

    def add(self, record: DbRecord, keys: RecordKeys, as_soft: bool) -> None:
        """Note the record, if it is on a port."""
        if not keys.is_stream and (record.type != "asyn" or not record.text("PORT")):
            return
        name = "PORT" if record.type == "asyn" else "OUT" if keys.has("OUT") else "INP"
        text, place = record.fields.get(name, ("", record.place))
        if as_soft:
            self._as_soft[place.file] += 1
        elif record.type == "asyn":
            self._use(text.strip(), record.name, {}, place)
        elif not (address := _ADDRESS.fullmatch(text.strip())):
            self._faults.add(place, (record.name, name), f'expected "@file protocol(arguments) port", not {text!r}')
        elif file := self._file(address[1], place):
            self._use(address[3], record.name, {"protocol": address[2], "file": file}, place)
            if record.text("SCAN") in (IO_INTR, "2"):
                keys.put("scan", IO_INTR, record.fields["SCAN"].place)

    def _use(self, name: str, record: str, io: dict[str, str], place: Place) -> None:
        port = self._ports.setdefault(name, _AsynPort(place))
        port.records[record], port.places[record] = io, place

    def _file(self, name: str, place: Place) -> str | None:
        if (name, place.file) not in self._found:
            self._found[name, place.file] = self._find(name, place)
        return self._found[name, place.file]

    def _find(self, name: str, place: Place) -> str | None:
        folders = dict.fromkeys(os.path.abspath(each) for each in (*self._folders, place.file.parent))  # noqa: PTH100
        for folder in folders:
            if os.path.isfile(path := Path(folder, name)):  # noqa: PTH113 (Path.is_file raises for a long name)
                return str(path)
        hint = "give its folder in STREAM_PROTOCOL_PATH, or with -I"
        self._faults.add(place, (), f"cannot find {name!r} in {', '.join(folders)}; {hint}")
        return None

    def key_of(self, name: str) -> str:
        key = re.sub(r"[^\w:+-]", "_", name, flags=re.ASCII)
        if name in self._given or (key == name and len(key) <= LONGEST_KEY):
            return name
        return f"{key[: LONGEST_KEY - 5]}_{crc32(name.encode()) % 65536:04x}"

    @property
    def records(self) -> set[str]:
        return {name for port in self._ports.values() for name in port.records}

    @property
    def longest_key(self) -> int:
        return max((len(self.key_of(name)) for name in self._ports), default=0)

    def move(self, records: Entries, tree: Entries, must_be_defined: bool, soft: Collection[object]) -> None:
        """Put the links and devices in the tree, with their records out of `records`."""
        for file, count in self._as_soft.items():
            message = f"its {count} stream and asyn records are served as soft ones, and no port is opened"
            self._faults.warn(Place(file, 1), (), message, always=True)
        for name, port in self._ports.items():
            key, is_defined = self.key_of(name), name in self._given or bool(port.link)
            if port.link and name not in self._given and (port.records or port.place.file not in soft):
                _under(tree, "links", port.place).put(key, port.link, port.place)
            if not port.records:
                continue
            if not is_defined:
                self._undefined(name, next(iter(port.places.values())), must_be_defined and any(port.records.values()))
            device = _device(port, records, {"driver": "stream"} | ({"link": key} if is_defined else {}))
            _under(tree, "devices", port.place).put(key, device, port.place)

    def _undefined(self, name: str, place: Place, is_fault: bool) -> None:
        message = f"the port {name} is not defined"
        hint = "a st.cmd can configure it, or a YAML file can give a link of that name"
        if is_fault:
            self._faults.add(place, (), f"{message}; {hint}")
        else:
            self._faults.warn(place, (), f"{message}, so its records would be INVALID; {hint}", always=True)


def _under(tree: Entries, key: str, place: Place) -> Entries:
    if not isinstance(entries := tree.get(key), Entries):
        tree.put(key, entries := Entries(), place)
    return entries


def _device(port: _AsynPort, records: Entries, head: Mapping[str, object]) -> Entries:
    files = Counter(io["file"] for io in port.records.values() if io)
    usual = {"file": files.most_common(1)[0][0]} if files else {}
    device, moved = Entries(), Entries()
    for key, value in {**head, **usual, **port.options}.items():
        device.put(key, as_tree(value, port.place), port.place)
    for name, io in port.records.items():
        keys, place = records.pop(name), records.places[name]
        assert isinstance(keys, Entries)
        own = {key: value for key, value in io.items() if usual.get(key) != value}
        keys.put("io", as_tree(own, port.places[name]), port.places[name])
        moved.put(name, keys, place)
    device.put("records", moved, port.place)
    return device
