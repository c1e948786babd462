"""The files of a C IOC, as the keys that a YAML file would have for them."""

import os
import re
from collections import ChainMap
from collections.abc import Collection

from stationioc.dbfiles.database import Database, Note, parse
from stationioc.dbfiles.scanner import fault
from stationioc.dbfiles.startup import Startup
from stationioc.dbfiles.suffixes import is_script
from stationioc.dbfiles.values import constant
from stationioc.epics import MAX_NAME
from stationioc.features.database.asyn_ports import AsynPorts
from stationioc.features.database.files import DatabaseFile
from stationioc.features.database.keys import RecordKeys
from stationioc.features.database.lacks import Lacks
from stationioc.features.database.rights import check_reading, rules_of
from stationioc.features.database.tags import archive_tags, sampling, saved_fields
from stationioc.layout.plan import Sources
from stationioc.yamlfile.faults import Place
from stationioc.yamlfile.macros import Given
from stationioc.yamlfile.nodes import Entries, Items, as_tree
from stationioc.yamlfile.section import Section

LONGEST_PREFIX = 30  # that leaves room for the housekeeping PVs
_OWN_GROUP = "stationioc"


def translate(top: Section, sources: Sources, given: dict[str, str]) -> Section:
    file = top.only(["databases"]).validate(DatabaseFile) or DatabaseFile()
    startup, lacks = Startup(sources.flags.folders, sources.texts), Lacks(top.faults)
    for index, keys in enumerate(file.databases):
        before, section = set(sources.texts), top.child("databases").child(index)
        if not sources.is_epics and not os.path.isfile(keys.file):  # noqa: PTH113
            section.fault(f"there is no file {keys.file}")
            continue
        startup.templates.folders += keys.path
        startup.read(keys.file, ChainMap(own := Given(keys.macros), given))
        for name in sorted(own.unused):
            section.child("macros").child(name).warn("the file does not use this macro")
        if keys.soft or sources.flags.soft:
            lacks.soft |= {keys.file, *sources.texts.keys() - before, *(line.place.file for line in startup.lines)}
    tree = _Translation(top, sources, startup, lacks).tree()
    lacks.count()
    return Section(tree, top.place, top.keys, top.faults)


class _Translation:
    def __init__(self, top: Section, sources: Sources, startup: Startup, lacks: Lacks) -> None:
        self._top = top
        self._sources = sources
        self._startup = startup
        self._lacks = lacks
        self._database = parse(startup.lines) if startup.lines else Database()
        self._records = {name: RecordKeys(each, lacks, top.faults) for name, each in self._database.records.items()}
        self._ports = AsynPorts(startup, [name for name, _ in top.child("links").children()], lacks, top.faults)
        self._written = Entries()
        self._tree = Entries()

    def tree(self) -> Entries:
        startup, own = self._startup, self._top.without(["databases"]).data
        for note in (*startup.notes, *self._database.notes):
            self._warn(note)
        for call in self._ports.others:
            self._lacks.add(call.place, call.name, f"command {call.name}", "it is passed over")
        self._autosave()
        self._archive()
        for name, record in self._database.records.items():
            self._written.put(name, self._records[name].keys, record.place)
            as_soft = record.place.file in self._lacks.soft and not self._sources.flags.keeps_ports
            self._ports.add(record, self._records[name], as_soft)
        if self._sources.is_epics:
            own = Entries()
            self._head()
        self._network()
        self._list("access", self._access(), own, first=False)
        self._list("dbpf", [(call.arguments[:2], call.place) for call in startup.puts], own, first=True)
        self._tree.put("records", self._written, self._top.place)
        for name, section in self._top.child("records").children():
            if name in self._written and section.child("type").data:
                section.fault(
                    f"{self._written.places[name].file} has this name too; to change its record, give no type"
                )
        self._move_to_devices(own)
        if own.get("records") is None:
            own.pop("records", None)
        return own.under(self._tree).under(own) if own else self._tree

    def _move_to_devices(self, own: Entries) -> None:
        """The records that are on a port, with the changes that the YAML file makes to them."""
        sources, changes = self._sources, own.get("records")
        is_lone = sources.flags.keeps_ports or (sources.is_epics and not is_script(sources.path))
        if isinstance(changes, Entries):
            own["records"] = changes = Entries().under(changes)
            for name in changes.keys() & self._ports.records:
                if isinstance(change := changes.pop(name), Entries):
                    self._written[name] = self._records[name].keys.under(change)
        self._ports.move(self._written, self._tree, not is_lone, () if sources.flags.keeps_ports else self._lacks.soft)

    def _warn(self, note: Note) -> None:
        self._top.faults.warn(note.place, (note.subject,), note.message)

    def _put(self, key: str, value: object) -> None:
        if value:
            self._tree.put(key, as_tree(value, self._top.place), self._top.place)

    def _list(self, key: str, entries: list[tuple[object, Place]], own: Entries, first: bool) -> None:
        """With those of the YAML file, after them or before."""
        if not entries or not isinstance(given := own.get(key) or Items(), Items):
            return
        theirs, mine = (
            [(as_tree(entry, place), place) for entry, place in entries],
            [*zip(given, given.places, strict=True)],
        )
        items = Items()
        for item, place in theirs + mine if first else mine + theirs:
            items.append(item)
            items.places.append(place)
        own.pop(key, None)
        self._tree.put(key, items, entries[0][1])

    def _head(self) -> None:
        path, variables, kept = self._sources.path, self._startup.variables, self._sources.kept
        if not self._written and not len(self._top.faults):
            raise fault(Place(path, 1), "it defines no records")
        room = min(LONGEST_PREFIX, MAX_NAME - len("ioc:device::description") - self._ports.longest_key)
        prefix = _prefix(self._database.names, room)
        stem = path.absolute().parent.name if is_script(path) and path.name.startswith("st.") else path.stem
        if prefix and not is_script(path):  # one template can make several IOCs
            stem = f"{stem[:12]}-{prefix.rstrip(':')[-12:]}"
        name = re.sub(r"[^A-Za-z0-9_-]+", "_", variables.get("IOCNAME") or variables.get("IOC") or stem)
        self._put("ioc", kept.setdefault("ioc", name.lstrip("-")[: min(25, room - 1)] or "database"))
        self._put("prefix", kept.setdefault("prefix", prefix or f"{kept['ioc']}:"))

    def _network(self) -> None:
        variable = self._startup.variables.get
        ports = {"ca": variable("EPICS_CAS_SERVER_PORT") or variable("EPICS_CA_SERVER_PORT")}
        ports["pva"] = variable("EPICS_PVAS_SERVER_PORT")
        self._put("ports", {protocol: port for protocol, port in ports.items() if port})
        self._put(
            "listen",
            [
                host.partition(":")[0].replace("0.0.0.0", "all")
                for host in variable("EPICS_CAS_INTF_ADDR_LIST", "").split()
            ],
        )
        lists = {protocol: variable(f"EPICS_{protocol.upper()}_ADDR_LIST", "") for protocol in ("ca", "pva")}
        self._put("search", [f"{protocol}://{host}" for protocol, hosts in lists.items() for host in hosts.split()])

    def _keys_of(self, name: str, place: Place) -> RecordKeys | None:
        if record := self._database.names.get(name):
            return self._records[record.name]
        self._warn(Note(place, name, "left out; the databases have no such record"))
        return None

    def _autosave(self) -> None:
        wanted = [(name, *field) for name, each in self._database.records.items() for field in saved_fields(each)]
        for name, field, place in [*wanted, *(setting[:3] for setting in self._startup.requested)]:
            if (keys := self._keys_of(name, place)) and not keys.has(field):
                self._warn(Note(place, f"{name}.{field}", "not saved; the record has no such field"))
            elif keys:
                keys.put("autosave", list(dict.fromkeys([*(keys.keys.get("autosave") or ()), field])), place)
        for name, field, place, value in self._startup.saved:
            if (keys := self._keys_of(name, place)) and not keys.set(field, value, place):
                self._warn(Note(place, f"{name}.{field}", "not restored; the record has no such field"))
            elif keys and field == "VAL":
                for link in (link for link in ("dol", "inp") if constant(str(keys.keys.get(link))) is not None):
                    del keys.keys[link]  # it would take the place of the saved value

    def _archive(self) -> None:
        """Where some records are tagged for an archiver, the others were not meant for it."""
        tags = {name: archive_tags(record) for name, record in self._database.records.items()}
        is_tagged = any(tags.values())
        for name, record in self._database.records.items():
            keys = self._records[name]
            if is_tagged:
                keys.put("archive", False, record.place)
            for text, place in tags[name]:
                archive, unread = sampling(text)
                keys.put("archive", archive, place)
                if unread:
                    self._warn(
                        Note(place, name, f"{', '.join(unread)} left out; only VAL is archived, by a mode and a period")
                    )
            if "Q:form" in record.info and keys.has("EGU"):
                keys.put("form", *record.info["Q:form"])
            if "Q:group" in record.info:
                self._lacks.add(record.info["Q:group"].place, name, "tag Q:group", "its group is not served")

    def _access(self) -> list[tuple[object, Place]]:
        if (groups := self._startup.groups) is None:
            return []
        if not groups:
            raise fault(self._top.place, "its access security file defines no ASG")
        check_reading(groups, {record.text("ASG") for record in self._database.records.values()}, self._lacks)
        rules: list[tuple[object, Place]] = []
        for name, group in groups.items():
            inputs = {letter: self._input(pv, group.place) for letter, pv in group.inputs.items()}
            rules += rules_of(name, group, inputs, self._startup.checks_addresses)
        own = self._written.keys() - self._records.keys()
        return [*rules, *[({"asg": _OWN_GROUP, "write": False}, self._top.place)] * bool(own)]

    def _input(self, pv: str, place: Place) -> str:
        """A rule reads records, so a field or another IOC's PV gets one that follows it."""
        if record := self._database.names.get(pv.removesuffix(".VAL")):
            return record.name
        prefix = self._tree.get("prefix") or self._top.child("prefix").data or ""
        name = f"{prefix}access:input{len(self._written) - len(self._records) + 1}"
        keys = {"type": "ai", "base": True, "inp": f"{pv} CP MS", "asg": _OWN_GROUP, "archive": False}
        self._written.put(name, as_tree(keys, place), place)
        return name


def _prefix(names: Collection[str], room: int) -> str:
    """The longest start that they share which ends in a colon, and under which there is room for housekeeping."""
    common = os.path.commonprefix([name[:-1] for name in names])[:room]  # noqa: RUF071
    starts = (common[:end] for end in range(len(common), 0, -1) if common[end - 1] == ":")
    return next((start for start in starts if not any(name.startswith(f"{start}ioc:") for name in names)), "")
