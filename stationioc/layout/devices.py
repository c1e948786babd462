"""The part of an IOC's plan that every IOC has: its pollers, links, devices and records."""

from functools import partial

from stationioc.errors import StationError, reason, unknown
from stationioc.layout.checks import check_calibrations, check_prefix
from stationioc.layout.code import CodeFinder, is_code
from stationioc.layout.configs import configured, refuse_free_text, secrets_of, shown
from stationioc.layout.definitions import SEVERITY, Definitions, button, counter, record, seconds, text, under, vital
from stationioc.layout.draft import NOT_IN_NAMES, Draft
from stationioc.layout.driver import Driver
from stationioc.layout.entry_points import as_driver, find_driver
from stationioc.layout.files import IOC_STATES, DeviceKeys, IocFile, ServerFile
from stationioc.layout.layouts import warn_of_unused, with_layout
from stationioc.layout.links import LinkKeys
from stationioc.layout.part import Part
from stationioc.layout.plan import DevicePlan, Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import fields_of
from stationioc.layout.records import RecordReader, Unknown
from stationioc.yamlfile.faults import FaultyFile
from stationioc.yamlfile.macros import Given
from stationioc.yamlfile.model import Model
from stationioc.yamlfile.nodes import Entries, as_tree
from stationioc.yamlfile.section import Section

_IOC = {
    "state": record("mbbo", "How far its devices run", states=IOC_STATES, zrsv="MINOR", onsv="MINOR", twsv="MINOR"),
    "scan": button("Put 1 to read all polled records once"),
}
_POLLER = {
    "heartbeat": counter("Scans done; alarms if stalled"),
    "cycle": seconds("Time the last scan took"),
    "overruns": counter("Scans that outlasted the period"),
}
_DEVICE = {
    "description": text("What this device is"),
    "config": record("lso", "Its configuration, as JSON", sizv=32767),
    "severity": SEVERITY,
    "restart": button("Put 1 to close and open it"),
    "connected": vital("The device answers"),
    "error": text("The last error; alarms while it lasts"),
}
LINK_COUNTERS = {
    "opens": counter("Times it was opened"),
    "transactions": counter("Transactions"),
    "timeouts": counter("Transactions that timed out"),
    "errors": counter("Other failures, and bad frames"),
    "sent": counter("Bytes or frames sent"),
    "received": counter("Bytes or frames received"),
}


class DevicePart(Part[IocFile]):
    keys = ((ServerFile, IocFile),)

    def read(self, draft: Draft) -> None:
        written = [name for name, _ in draft.top.child("pollers").children()]
        draft.plan.pollers = dict.fromkeys(written, 1.0) | self.file.pollers
        _DeviceReader(draft).add_all()

    def housekeeping(self, plan: Plan) -> Definitions:
        links = under("link", plan.links, LINK_COUNTERS | {"connected": vital("It is open")})
        return _IOC | under("poller", plan.pollers, _POLLER) | links | under("device", plan.devices, _DEVICE)


def _with_defaults(device: Section, defaults: Definitions) -> Section:
    under = as_tree({"records": defaults}, device.place)
    written = device if device.child("records").data is not None else device.without(["records"])
    assert isinstance(under, Entries)
    return Section(under.under(written.data), device.place, device.keys, device.faults)


class _DeviceReader:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._plan = draft.plan
        self._records = RecordReader(draft)
        self._keys = draft.model(DeviceKeys)

    def add_all(self) -> None:
        plan, top = self._plan, self._draft.top
        self._add_links(top.child("links"))
        for key, section in self._draft.each(top.child("devices")):
            self._add_device(key, section)
        for device, leaves in self._draft.leaves.items():  # those that no driver has taken
            for path, records in leaves:
                is_soft = device is None or device in plan.soft_devices
                self._records.add(records, plan.file.prefix, None if is_soft else Unknown, path)
        self._records.add(top.child("records"), plan.file.prefix, None)

    def _add_links(self, links: Section) -> None:
        self._link_names = [name for name, _ in links.children()]
        for name, section in links.children():
            if keys := section.validate(LinkKeys) if isinstance(section.data, Entries) else None:
                if any(keys.serial and keys.serial == other.serial for other in self._plan.links.values()):
                    section.fault("another link has this port; let the devices share that one", "serial")
                self._plan.links[name] = keys

    def _check_link(self, section: Section, name: str | None, driver: type[Driver]) -> None:
        kinds = " or ".join(driver.links)
        if name is None and kinds and "none" not in driver.links:
            section.fault(f"this key is required: the driver needs a {kinds} link", "link")
        elif name is not None and name not in self._link_names:
            section.fault(unknown("link", name, self._link_names), "link")
        elif name in self._plan.links and (kind := self._plan.links[name].kind) not in driver.links:
            section.fault(f"{name} is a {kind} link, and the driver takes {kinds or 'none'}", "link")

    def _add_device(self, key: str, section: Section) -> None:
        if not isinstance(section.data, Entries):
            section.fault("expected a mapping with a driver and records, or with a layout")
            return
        own = section.only(("layout", "macros")).validate(DeviceKeys) or DeviceKeys()
        merged = with_layout(section, own.layout, given := Given(own.macros), self._draft.macros, self._plan.sources)
        if merged and key in self._plan.sources.configs:
            merged = configured(merged, self._plan.sources.configs[key])
        keys = merged and merged.only(self._keys.model_fields).validate(self._keys)
        if not merged or not keys:
            return
        prefix = self._plan.file.prefix + (f"{key}:" if keys.prefix is None else keys.prefix)
        check_prefix(merged, keys.prefix or "")
        options = merged.without(self._keys.model_fields)
        if keys.driver is None:
            warn_of_unused(section, given)
            if options.data:
                merged.fault("this key is required", "driver")
            self._records.add(merged.child("records"), prefix, Unknown if options.data else None)
            self._plan.soft_devices[key] = prefix
            return
        try:
            if is_code(keys.driver):
                driver = as_driver(keys.driver, self._code(key).find(merged.child("driver").data))
            else:
                driver = self._plan.sources.drivers.get(keys.driver) or find_driver(keys.driver)
        except StationError as error:
            merged.fault(str(error), "driver")
            self._records.add(merged.child("records"), prefix, Unknown)
            return
        if "macros" not in driver.Options.model_fields:
            warn_of_unused(section, given)
        if bad := NOT_IN_NAMES.search(key):
            section.fault(f"a device's key is part of PV names, which cannot hold {bad[0]!r}")
        self._check_link(merged, keys.link, driver)
        try:
            self._add_driver(key, keys, merged, prefix, driver)
        except FaultyFile:
            raise
        except (Exception, SystemExit) as error:  # in the driver's own code
            merged.fault(reason(error))
        for part in self._plan.every(Part) if key in self._plan.devices else ():
            part.read_device(self._draft, self._plan.devices[key], merged)

    def _meant(self, name: str, by: Record) -> Record | None:
        plan = self._plan
        return plan.records.get(plan.aliases.get(name, name)) if by.fields.as_base else plan.find(name, by.beside)

    def _code(self, key: str) -> CodeFinder:
        sources = self._plan.sources
        return CodeFinder(sources.texts, sources.modules, sources.drivers, key not in self._draft.found_devices)

    def _defaults(self, key: str, driver: type[Driver], options: Model, prefix: str) -> Definitions:
        known, origin = self._plan.sources.defaults, (driver, options, prefix)
        if key not in known or known[key][0] != origin:
            known[key] = origin, driver.default_records(options, prefix)
        return known[key][1]

    def _add_driver(self, key: str, keys: DeviceKeys, section: Section, prefix: str, driver: type[Driver]) -> None:
        before = len(section.faults)
        common = [
            name for name in self._keys.model_fields if name != "macros" or name not in driver.Options.model_fields
        ]
        options = section.without(common).validate(driver.Options, common, self._code(key))
        if options and self._plan.sources.configs:
            refuse_free_text(section, options)
        options_valid = len(section.faults) == before
        defaults: Definitions = {}
        if driver._has_defaults():
            if options is None or not options_valid:
                return
            defaults = self._defaults(key, driver, options, prefix)
            section = _with_defaults(section, defaults)
        records = self._records.add(section.child("records"), prefix, driver)
        places: dict[Record, Section] = {}

        def place(record: Record) -> Section:
            return places.get(record) or section.child("records").child(record.key)

        for path, leaves in self._draft.leaves.pop(key, ()):
            added = self._records.add(leaves, self._plan.file.prefix, driver, path)
            places |= {record: leaves.child(record.key.removeprefix(path)) for record in added}
            records += added
        # A driver must not be prepared with anything that a client was refused.
        if options is None or not options_valid or (key in self._plan.sources.configs and len(section.faults) > before):
            return
        self._plan.secrets += secrets_of(options).values()
        for name, definition in driver.own_records(options).items():
            own: Record = Record(prefix + name, name, fields_of(definition, self._draft.model))
            if self._draft.claim(own.name, section):
                self._plan.records[own.name] = own
                records.append(own)
        for index, each in enumerate(records):
            each.index, each.device = index, key
        check_calibrations(place, records)

        def refuse(message: str, record: Record | None, key: str | None) -> None:
            (place(record).child("io") if record else section).fault(message, *([key] if key else []))

        def warn(message: str, record: Record | None, key: str | None) -> None:
            where = place(record).child("io") if record else section
            (where.child(key) if key else where).warn(message)

        instance = driver(options, records, refuse)
        instance._warn = warn
        instance.linked = keys.link is not None
        if driver._has_defaults():
            instance.defaults = defaults
        instance.prepare()
        self._draft.later.append(partial(instance.check_pv_names, self._meant))
        if "put_timeout" not in keys.model_fields_set and instance.least_put_timeout > keys.put_timeout:
            keys = keys.model_copy(update={"put_timeout": instance.least_put_timeout})
        config = shown(section, options, self._plan.sources.configs.get(key, ""))
        self._plan.devices[key] = DevicePlan(key, prefix, keys, instance, records, config)
