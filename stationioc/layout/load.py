"""From a file to a plan, or to all of its faults at once."""

import math
import os
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from fnmatch import translate
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from stationioc.epics import BASE_PERIODS, IO_INTR, PASSIVE
from stationioc.errors import StationError, reason, unknown
from stationioc.layout.alert_plan import add_alerts, check_inputs
from stationioc.layout.archiver import ArchiverFile, followed_twice
from stationioc.layout.branches import Tree
from stationioc.layout.checks import check_calibrations, check_fields, check_groups, check_prefix
from stationioc.layout.claims import NOT_IN_NAMES, Claims
from stationioc.layout.configs import configured, refuse_free_text, secrets_of, shown
from stationioc.layout.control_plan import ControlPlanner
from stationioc.layout.detector_plan import add_detector
from stationioc.layout.drivers import find_driver
from stationioc.layout.files import MAX_POLLERS, NO_SEARCHES, DeviceKeys, IocFile, is_loopback_alias
from stationioc.layout.findings import Findings, with_findings
from stationioc.layout.groups import add_groups
from stationioc.layout.housekeeping import add_housekeeping, own_records, too_long
from stationioc.layout.inputs import check_loops, find_record, resolve_inputs
from stationioc.layout.kinds import KINDS
from stationioc.layout.layouts import warn_of_unused, with_layout
from stationioc.layout.links import LinkKeys
from stationioc.layout.macros import Given
from stationioc.layout.plan import DevicePlan, Plan, Record
from stationioc.layout.records import RECORD_TYPES, Fields
from stationioc.layout.section import Section
from stationioc.layout.site import SiteFile, check_site
from stationioc.layout.stores import StoreUrl
from stationioc.layout.tree import Branch, Faults, FaultyFile, Place, read_tree
from stationioc.times import format_duration, parse_duration


def load(
    path: Path,
    macros: Mapping[str, str] | None = None,
    configs: Mapping[str, str] | None = None,
    texts: Mapping[Path, str] | None = None,
    drivers: Mapping[str, Any] | None = None,
    findings: Findings | None = None,
) -> Plan:
    """Raises `StationError` with every fault in the file. Files in `texts` are not read again."""
    faults, macros, texts = Faults(), dict(macros or {}), dict(texts or {})
    scope = ChainMap(given := Given(macros), os.environ)
    top = Section(read_tree(path, scope, faults, texts), Place(path, 1), (), faults)
    kind = next((key for key in top.data if key in KINDS), None) if isinstance(top.data, Branch) else None
    if kind is None:
        faults.raise_any()
        raise FaultyFile(f"{path}:1: the first key must say what this file is: {' or '.join(KINDS)}")
    top = with_findings(top, findings or {})
    file = top.validate(KINDS[kind]) or KINDS[kind].model_construct()
    plan = Plan(path, file, getattr(file, kind, ""), macros, dict(configs or {}), texts, dict(drivers or {}))
    plan.findings = dict(findings or {})
    _Planner(plan, scope).add_all(top)
    faults.raise_any()
    plan.warnings, plan.unused_macros = list(map(str, faults.warnings.values())), given.unused
    return plan


def load_again(plan: Plan, **changes: Any) -> Plan:
    """With some other arguments of `load`."""
    same = {key: getattr(plan, key) for key in ("configs", "texts", "drivers", "findings")}
    return load(plan.path, plan.macros, **(same | changes))


def unused_macros(plans: Sequence[Plan]) -> list[str]:
    """A warning for each macro of the command line that none of them uses."""
    names = set.intersection(*(plan.unused_macros for plan in plans))
    return [f"{plans[0].path}: nothing uses the macro {name}" for name in sorted(names)]


class _Planner:
    def __init__(self, plan: Plan, macros: Mapping[str, str]) -> None:
        self._plan = plan
        self._macros = macros
        self._find_driver = cache(find_driver)
        self._claims = Claims(plan)
        self._calcs: dict[Record, Section] = {}
        self._link_names: list[str] = []
        self._control = ControlPlanner(self._claims)

    def add_all(self, top: Section) -> None:
        plan = self._plan
        if bad := NOT_IN_NAMES.search(plan.file.prefix):
            top.fault(f"a PV's name cannot hold {bad[0]!r}", "prefix")
            plan.file = plan.file.model_copy(update={"prefix": ""})
        check_prefix(top, plan.file.prefix)
        if all(map(is_loopback_alias, plan.file.listen)):
            top.child("listen").warn(NO_SEARCHES)
        if isinstance(plan.file, IocFile):
            written = [name for name, _ in top.child("pollers").children()]
            plan.pollers = dict.fromkeys(written, 1.0) | plan.file.pollers
            self._add_links(top.child("links"))
            self._tree = Tree(self._claims, list(plan.file.devices))
            self._tree.add(top.child("tree"), self._macros)
            for key, section in self._claims.each(top.child("devices")):
                self._add_device(key, section)
            for device, leaves in self._tree.leaves.items():  # those that no driver has taken
                for path, records in leaves:
                    is_soft = device is None or device in plan.soft_devices
                    self._add_records(records, plan.file.prefix, None if is_soft else _Unknown, path)
            self._add_records(top.child("records"), plan.file.prefix, None)
            for path, section in [("", top), *self._tree.sections]:
                self._control.add(path, section)
            add_groups(self._claims, plan.file, top.child("groups"))
            add_alerts(self._claims, plan.file, top.child("alerts"))
        elif isinstance(plan.file, ArchiverFile):
            plan.groups = list(plan.file.groups)
            plan.secrets += secrets_of(plan.file.manage).values()
            if isinstance(url := getattr(plan.file, "store", None), StoreUrl):  # a faulty one is left out
                plan.secrets += filter(None, [url.password, quote(url.password, safe="")])
                if plan.file.cold:
                    top.fault("a cold folder is for a folder store; ClickHouse has its own storage policies", "cold")
            check_groups(top.child("groups"))
            if error := followed_twice(plan.file.groups):
                top.fault(error, "groups")
            for name, group in plan.file.groups.items():
                if group.online is not None and top.child("cold").data is None:
                    top.fault("the file names no `cold` folder to move data to", "groups", name, "online")
        elif isinstance(plan.file, SiteFile):
            check_site(plan.file, plan.macros, top)
        plan.secrets += secrets_of(plan.file).values()
        plan.secrets += [secret.get_secret_value() for secret in getattr(plan.file, "users", {}).values()]
        self._add_housekeeping(top)
        for calc, section in self._calcs.items():
            resolve_inputs(plan, calc, section)
        check_loops(self._calcs)
        if isinstance(plan.file, IocFile):
            self._link_up(plan.file, top)
        self._check_access(top.child("access"))

    def _link_up(self, file: IocFile, top: Section) -> None:
        """What names records, once they all exist."""
        self._control.resolve()
        for name, alert in file.alerts.items():
            check_inputs(self._plan, alert, top.child("alerts").child(name))
        for name in file.postmortem.trigger:
            if record := find_record(self._plan, name, top.child("postmortem").child("trigger")):
                self._plan.triggers.append(record.name)

    def _add_links(self, links: Section) -> None:
        self._link_names = [name for name, _ in links.children()]
        for name, section in links.children():
            if keys := section.validate(LinkKeys) if isinstance(section.data, Branch) else None:
                if any(keys.serial and keys.serial == other.serial for other in self._plan.links.values()):
                    section.fault("another link has this port; let the devices share that one", "serial")
                self._plan.links[name] = keys

    def _check_link(self, section: Section, name: str | None, driver: Any) -> None:
        kinds = " or ".join(driver.links)
        if name is None and kinds and "none" not in driver.links:
            section.fault(f"this key is required: the driver needs a {kinds} link", "link")
        elif name is not None and name not in self._link_names:
            section.fault(unknown("link", name, self._link_names), "link")
        elif name in self._plan.links and (kind := self._plan.links[name].kind) not in driver.links:
            section.fault(f"{name} is a {kind} link, and the driver takes {kinds or 'none'}", "link")

    def _check_access(self, rules: Section) -> None:
        """A misspelt name in a rule that forbids would leave its record open."""
        prefix = self._plan.file.prefix
        for index, rule in enumerate(self._plan.file.access or ()):
            for glob in rule.pvs:
                matches = re.compile(translate(glob.partition(".")[0])).match
                names = (*self._plan.records, *self._plan.faulty)
                if not any(matches(name) or matches(name.removeprefix(prefix)) for name in names):
                    rules.fault(f"{glob!r} matches no record (an alias does not count)", index, "pvs")

    def _add_housekeeping(self, top: Section) -> None:
        if error := too_long(self._plan):
            top.fault(error, "prefix")
        for name in self._claims.places.keys() & map(self._plan.own, own_records(self._plan)):
            top.faults.add(self._claims.places[name], (), f"{name} is the name of a housekeeping PV")
        add_housekeeping(self._plan)

    def _add_device(self, key: str, section: Section) -> None:
        if not isinstance(section.data, Branch):
            section.fault("expected a mapping with a driver and records, or with a layout")
            return
        own = section.only(("layout", "macros")).validate(DeviceKeys) or DeviceKeys()
        merged = with_layout(section, own.layout, given := Given(own.macros), self._macros, self._plan.texts)
        warn_of_unused(section, given)
        if merged and key in self._plan.configs:
            merged = configured(merged, self._plan.configs[key])
        keys = merged and merged.only(DeviceKeys.model_fields).validate(DeviceKeys)
        if not merged or not keys:
            return
        prefix = self._plan.file.prefix + (f"{key}:" if keys.prefix is None else keys.prefix)
        check_prefix(merged, keys.prefix or "")
        options = merged.without(DeviceKeys.model_fields)
        if keys.driver is None:
            if options.data:
                merged.fault("this key is required", "driver")
            self._add_records(merged.child("records"), prefix, _Unknown if options.data else None)
            self._plan.soft_devices[key] = prefix
            return
        try:
            driver = self._plan.drivers.get(keys.driver) or self._find_driver(keys.driver)
        except StationError as error:
            merged.fault(str(error), "driver")
            self._add_records(merged.child("records"), prefix, _Unknown)
            return
        if bad := NOT_IN_NAMES.search(key):
            section.fault(f"a device's key is part of PV names, which cannot hold {bad[0]!r}")
        self._check_link(merged, keys.link, driver)
        self._add_driver(key, keys, merged, prefix, driver)
        if key in self._plan.devices:
            add_detector(self._claims, self._plan.devices[key], prefix, merged)

    def _add_driver(self, key: str, keys: DeviceKeys, section: Section, prefix: str, driver: Any) -> None:
        before = len(section.faults)
        options = section.without(DeviceKeys.model_fields).validate(driver.Options, DeviceKeys.model_fields)
        if options and self._plan.configs:
            refuse_free_text(section, options)
        options_valid = len(section.faults) == before
        records = self._add_records(section.child("records"), prefix, driver)
        places: dict[Record, Section] = {}

        def place(record: Record) -> Section:
            return places.get(record) or section.child("records").child(record.key)

        for path, leaves in self._tree.leaves.pop(key, ()):
            added = self._add_records(leaves, self._plan.file.prefix, driver, path)
            places |= {record: leaves.child(record.key.removeprefix(path)) for record in added}
            records += added
        # A driver must not be prepared with anything that a client was refused.
        if options is None or not options_valid or (key in self._plan.configs and len(section.faults) > before):
            return
        self._plan.secrets += secrets_of(options).values()
        for name, definition in driver.own_records(options).items():
            record = Record(prefix + name, name, RECORD_TYPES[definition["type"]].model_validate(definition))
            if self._claims.claim(record.name, section):
                self._plan.records[record.name] = record
                records.append(record)
        for index, record in enumerate(records):
            record.index, record.device = index, key
        check_calibrations(place, records)

        def refuse(message: str, record: Record | None, key: str | None) -> None:
            (place(record).child("io") if record else section).fault(message, *([key] if key else []))

        try:
            instance = driver(options, records, refuse)
            instance.linked = keys.link is not None
            instance.prepare()
        except Exception as error:
            section.fault(reason(error))
        else:
            self._plan.devices[key] = DevicePlan(
                key, prefix, keys, instance, records, shown(section, options, self._plan.configs.get(key, ""))
            )

    def _add_records(self, records: Section, prefix: str, driver: Any, branch: str = "") -> list[Record]:
        """Add them all to the plan, and return those that belong to the driver."""
        driven = []
        validated: dict[int, tuple[Fields, Any, str] | None] = {}
        for key, section in records.children():
            if id(section.data) not in validated:
                validated[id(section.data)] = self._validate(section, driver)
            name = prefix + branch + key
            valid = validated[id(section.data)]
            if not self._claims.claim(name, section) or valid is None:
                self._plan.faulty.add(name)
                continue
            fields, io, scan = valid
            record = self._plan.records[name] = Record(name, branch + key, fields, io, scan=scan, branch=branch)
            for alias in fields.alias:
                if self._claims.claim(alias, section.child("alias")):
                    self._plan.aliases[alias] = name
            if fields.type == "calc":
                self._calcs[record] = section
            elif io is not None:
                driven.append(record)
        return driven

    def _validate(self, section: Section, driver: Any) -> tuple[Fields, Any, str] | None:
        kind = section.child("type").data
        if not isinstance(kind, str):
            section.fault(f"a record needs a type (with a space after the colon), one of {', '.join(RECORD_TYPES)}")
            return None
        if kind.lower() not in RECORD_TYPES:
            section.fault(unknown("record type", kind, RECORD_TYPES), "type")
            return None
        fields = section.validate(RECORD_TYPES[kind.lower()])
        if fields is None:
            return None
        check_fields(section, fields)
        if driver is None or driver is _Unknown or fields.type == "calc":
            if fields.channel and driver is None:
                section.fault("only a device's record is a channel of a detector", "channel")
            for key in ("io", "calibration", "integrate"):
                if getattr(fields, key, None) is not None and driver is not _Unknown:
                    section.fault(f"only a record that a driver reads or writes has {key}", key)
            return fields, None, self._scan(section, fields.scan or PASSIVE)
        scan = self._scan(section, fields.scan or (PASSIVE if fields.output else driver.scan))
        io = section.child("io").validate(driver.Io)
        if io and self._plan.configs:
            refuse_free_text(section.child("io"), io)
        return None if io is None else (fields.changed(io=None), io, scan)

    def _scan(self, section: Section, scan: str) -> str:
        valid = [*self._plan.pollers, PASSIVE, IO_INTR, *BASE_PERIODS]
        if scan in valid:
            return str(scan)
        if spelt := [choice for choice in valid if choice.lower() == scan.lower()]:
            return spelt[0]
        try:
            if scan[-1:].isalpha():
                return self._poller_for(parse_duration(scan), section)
        except ValueError:
            pass
        section.fault(unknown("poller", scan, [*valid, "a period such as 5s"]), "scan")
        return PASSIVE

    def _poller_for(self, period: float, section: Section) -> str:
        """One of base's that has this period, or else a new one that is named after it."""
        pollers, name = self._plan.pollers, format_duration(period)
        if found := next((key for key, value in BASE_PERIODS.items() if math.isclose(value, period)), None):
            return found
        name = f"{period * 1000:.0f}ms" if "." in name or "e" in name else name
        if not 0.001 <= period <= 366 * 86_400:
            section.fault("a period is from 1ms to 366d", "scan")
        elif name not in pollers and len(pollers) >= MAX_POLLERS:
            section.fault(f"this period would need another poller, and the limit is {MAX_POLLERS}", "scan")
        else:
            pollers.setdefault(name, period)
            return name
        return PASSIVE


class _Unknown:
    """Stands for a driver that could not be found, so that its records are still checked."""
