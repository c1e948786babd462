"""All that the files of a C IOC say: its records, its access rules, its saved settings and its first puts."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, MutableMapping
from pathlib import Path
from typing import cast

from stationioc.dbfiles.database import Note
from stationioc.dbfiles.macros import Macros, parse_definitions
from stationioc.dbfiles.saved import RequestFiles, Setting, find, read_saved
from stationioc.dbfiles.scanner import Line, Scanner, fault
from stationioc.dbfiles.script import Call, Script
from stationioc.dbfiles.security import AsGroup, parse_security
from stationioc.dbfiles.suffixes import DATABASES, is_script
from stationioc.dbfiles.templates import Templates, expanded, read_lines
from stationioc.yamlfile.faults import Place

_FROM_TAGS = ("info_positions.req", "info_settings.req")  # autosave writes these itself
VARIABLES = (
    *("IOC", "IOCNAME", "STREAM_PROTOCOL_PATH", "EPICS_CA_ADDR_LIST", "EPICS_PVA_ADDR_LIST"),
    *("EPICS_CA_SERVER_PORT", "EPICS_CAS_SERVER_PORT", "EPICS_PVAS_SERVER_PORT", "EPICS_CAS_INTF_ADDR_LIST"),
)


class Startup:
    def __init__(self, folders: Iterable[str], texts: dict[Path, str]) -> None:
        self.lines: list[Line] = []  # of all its databases
        self.groups: dict[str, AsGroup] | None = None
        self.checks_addresses = False  # its hosts are known by their addresses, and not by the names they claim
        self.requested: list[Setting] = []
        self.saved: list[Setting] = []
        self.puts: list[Call] = []
        self.others: list[Call] = []  # that mean nothing here
        self.variables: dict[str, str] = {}
        self.cwd: Path | None = None  # where a script has ended
        self.notes: list[Note] = []
        self.templates = Templates(folders, texts)
        self._requests = RequestFiles(texts)
        self._texts = texts

    def read(self, path: Path, given: Mapping[str, str]) -> None:
        """A file of any kind. Raises `StationError`."""
        macros: Macros = ChainMap({}, cast(MutableMapping[str, str | None], given))
        if is_script(path):
            _ScriptReader(self, Script(given, self._texts, self.notes), self._requests).read(path)
        elif path.suffix.lower() == ".acf":
            self.read_security(path, macros)
        elif path.suffix.lower() == ".req":
            self.requested += self._requests.read(path, macros)
        elif path.suffix.lower() == ".sav":
            self.read_saved(path, macros)
        else:
            self.lines += (lines := list(self.templates.expand(path, macros)))
            if Scanner(lines).ended:  # as an editor or a copy that has failed leaves it
                raise fault(Place(path, 1), "it defines no records")
        for place, name in self._requests.missing:
            self.notes.append(Note(place, name, "not found, so what it asks for is not saved"))
        self._requests.missing.clear()

    def read_security(self, path: Path, macros: Macros) -> None:
        lines = (Line(place, expanded(text, macros, place)) for place, text in read_lines(path, self._texts))
        self.groups = parse_security(lines)

    def read_saved(self, path: Path, macros: Macros) -> None:
        self.saved += read_saved(path, macros, self._texts)


class _ScriptReader:
    def __init__(self, startup: Startup, script: Script, requests: RequestFiles) -> None:
        self._startup = startup
        self._script = script
        self._requests = requests
        self._save_folder: Path | None = None
        self._restores: list[Call] = []
        self._security: Path | None = None
        self._security_macros = ""

    def read(self, path: Path) -> None:
        startup, script = self._startup, self._script
        for call in script.calls(path):
            self._take(call)
        startup.cwd = script.cwd
        startup.variables |= {name: value for name in VARIABLES if (value := script.value(name))}
        if self._security:
            startup.read_security(self._security, _macros(self._security_macros))
        for call in sorted(self._restores, key=lambda call: call.name):
            name, folder = call.argument(0), self._save_folder or script.cwd
            if find(name, [folder]) or find(f"{name}B", [folder]):
                startup.read_saved(folder / name, _macros(call.argument(1)))
            else:
                startup.notes.append(Note(call.place, name, f"not found in {folder}, so nothing is restored from it"))

    def _take(self, call: Call) -> None:
        startup, cwd, first = self._startup, self._script.cwd, call.argument(0)
        match call.name:
            case "dbLoadRecords" | "dbLoadTemplate":
                self._load(call, call.argument(1))
            case "dbLoadDatabase":
                if first.endswith(DATABASES):
                    self._load(call, call.argument(2))
            case "asSetFilename":
                self._security = cwd / first
            case "asSetSubstitutions":
                self._security_macros = first
            case "set_requestfile_path":
                self._requests.folders.append(cwd / first / call.argument(1).lstrip("/"))
            case "set_savefile_path":
                self._save_folder = cwd / first / call.argument(1).lstrip("/")
            case "set_pass0_restoreFile" | "set_pass1_restoreFile":
                self._restores.append(call)
            case "create_monitor_set" | "create_periodic_set" | "create_triggered_set" | "create_manual_set":
                if found := find(first, [*self._requests.folders, cwd]):
                    startup.requested += self._requests.read(
                        found, _macros(call.argument(1 + ("manual" not in call.name)))
                    )
                elif first not in _FROM_TAGS:
                    self._requests.missing.append((call.place, first))
            case "dbpf":
                startup.puts.append(call)
            case "var":
                startup.checks_addresses |= first == "asCheckClientIP" and call.argument(1) not in ("", "0")
            case _:
                startup.others.append(call)

    def _load(self, call: Call, definitions: str) -> None:
        templates, script = self._startup.templates, self._script
        templates.cwd, templates.environment = script.cwd, script.macros
        listed = (script.value("EPICS_DB_INCLUDE_PATH") or "").split(":")
        templates.folders += [each for name in listed if name and (each := script.cwd / name) not in templates.folders]
        path = templates.find(call.argument(0), call.place)
        self._startup.lines += templates.expand(path, _macros(definitions), call.place)


def _macros(definitions: str) -> Macros:
    return ChainMap(parse_definitions(definitions))
