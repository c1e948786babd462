"""What to archive: the file's groups and PVs, with the changes that were made while running laid over them."""

import copy
import json
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from stationioc.archive.model import ArchiverFile, Group, archived_pvs, followed_twice, pv_names
from stationioc.cells import Json
from stationioc.errors import StationError, unknown
from stationioc.layout.files import Name
from stationioc.layout.names import PvName, plain_name
from stationioc.yamlfile.faults import Faults, Place
from stationioc.yamlfile.model import M, Model, OneOrMore
from stationioc.yamlfile.nodes import parse_tree
from stationioc.yamlfile.section import Section

MAX_GROUPS = 1000
MAX_PVS = 2_000_000
DEFAULT_GROUP = "default"


class Enrolment(NamedTuple):
    group: str
    protocol: str
    paused: bool = False


class Change(Model):
    """With `pvs`, it is about those; else about the group."""

    action: Literal["add", "set", "pause", "resume", "remove"]
    group: Name | None = None
    pvs: Annotated[tuple[PvName, ...], OneOrMore] = ()
    settings: Json = {}  # noqa: RUF012


def validated(model: type[M], data: object) -> M:
    """As if it had come from a file, with no macros. Raises `StationError`."""
    faults, source = Faults(), Path("request")
    text = json.dumps(data, ensure_ascii=False)
    result = Section(parse_tree(text, source, {}, faults), Place(source, 1), (), faults).validate(model)
    try:
        faults.raise_any()
    except StationError as error:
        raise StationError(str(error).replace("request:1: ", "")) from None
    assert result is not None
    return result


def settings_of(group: Group) -> Json:
    return group.model_dump(mode="json", exclude={"pvs"})


class Roster:
    """Each change is kept with what the file said at the time, and stands until the file says something else."""

    def __init__(self, file: ArchiverFile, changes: Json | None) -> None:
        self._file = file
        self._filed_groups = {name: settings_of(group) for name, group in file.groups.items()}
        self._filed_pvs = {name: Enrolment(group, protocol) for name, (protocol, group) in archived_pvs(file).items()}
        self.changes: Json = {"groups": {}, "pvs": {}}
        self.groups = dict(file.groups)
        for name, change in (changes or self.changes)["groups"].items():
            self._restore_group(name, change)
        self.pvs = dict(self._filed_pvs)
        for name, change in (changes or self.changes)["pvs"].items():
            if change["file"] == _plain(self._filed_pvs.get(plain_name(name))):
                self._set_pv(plain_name(name), change["value"] and Enrolment(*change["value"]))
        self.pvs = {name: entry for name, entry in self.pvs.items() if entry.group in self.groups}

    def _restore_group(self, name: str, change: Json) -> None:
        then, now = change["file"], self._filed_groups.get(name)
        if change["value"] is None or then is None or now is None:
            settings = change["value"] if then == now else now
        else:
            settings = {
                key: change["value"].get(key, value) if then.get(key, value) == value else value
                for key, value in now.items()
            }
        try:
            self._set_group(name, settings)
        except StationError:
            return  # it no longer fits the file, which wins

    def _set_group(self, name: str, settings: Json | None) -> None:
        if settings is None:
            self.groups.pop(name, None)
        else:
            group = validated(Group, settings)
            if group.online is not None and self._file.cold is None:
                raise StationError("online: the archiver's file names no `cold` folder to move data to")
            if error := followed_twice(self.groups | {name: group}):
                raise StationError(error)
            self.groups[name], settings = group, settings_of(group)
        self.changes["groups"][name] = {"value": settings, "file": self._filed_groups.get(name)}
        if settings == self._filed_groups.get(name):
            del self.changes["groups"][name]

    def _set_pv(self, name: str, entry: Enrolment | None) -> None:
        self.pvs.pop(name, None)
        self.changes["pvs"].pop(name, None)
        if entry:
            self.pvs[name] = entry
        if entry != self._filed_pvs.get(name):
            self.changes["pvs"][name] = {"value": _plain(entry), "file": _plain(self._filed_pvs.get(name))}

    def changed(self, change: Change) -> "Roster":
        """Raises `StationError`."""
        new = copy.copy(self)
        new.groups, new.pvs = dict(self.groups), dict(self.pvs)
        new.changes = {key: dict(changes) for key, changes in self.changes.items()}
        if change.pvs:
            new._change_pvs(change)
        elif change.group:
            new._change_group(change.group, change)
        else:
            raise StationError("name a group, or some PVs")
        if len(new.groups) > MAX_GROUPS or len(new.pvs) > MAX_PVS:
            raise StationError(f"an archiver has at most {MAX_GROUPS} groups and {MAX_PVS:,} PVs")
        return new

    def _change_group(self, name: str, change: Change) -> None:
        if "pvs" in change.settings:
            raise StationError("pvs is not a setting; add PVs to the group")
        if change.action == "add":
            if name in self.groups:
                raise StationError(f"the group {name} exists already")
            self._set_group(name, change.settings)
        elif name not in self.groups:
            raise StationError(unknown("group", name, self.groups))
        elif change.action == "remove":
            for pv in [pv for pv, entry in self.pvs.items() if entry.group == name]:
                self._set_pv(pv, None)
            self._set_group(name, None)
        else:
            settings = change.settings if change.action == "set" else {"paused": change.action == "pause"}
            self._set_group(name, settings_of(self.groups[name]) | settings)

    def _change_pvs(self, change: Change) -> None:
        group = change.group or DEFAULT_GROUP
        if change.action in ("add", "set") and group not in self.groups:
            if change.group and not change.settings:
                raise StationError(unknown("group", group, self.groups))
            self._set_group(group, change.settings)
        for protocol, name in pv_names(change.pvs):
            if change.action in ("add", "set"):
                self._set_pv(name, Enrolment(group, protocol))
            elif name not in self.pvs:
                raise StationError(unknown("PV", name, self.pvs))
            elif change.action == "remove":
                self._set_pv(name, None)
            else:
                self._set_pv(name, self.pvs[name]._replace(paused=change.action == "pause"))


def _plain(entry: Enrolment | None) -> list[object] | None:
    return list(entry) if entry else None
