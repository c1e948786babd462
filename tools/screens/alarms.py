"""The alarm server's configuration."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.text import printable

from .display import pva
from .xml import fill

_HEALTH = ("HEARTBEAT", "error", "dropped", "journal:lost")


def configuration(name: str, plans: Sequence[Plan]) -> Element:
    """A component for each process, and in it for each branch or device."""
    root = Element("config", name=name)
    for plan in plans:
        components: dict[tuple[str, ...], Element] = {(): SubElement(root, "component", name=plan.name)}
        devices = {device.prefix: key for key, device in plan.devices.items()}
        for record in filter(_can_alarm, plan.records.values()):
            path = tuple(each.split(":")[-2] for each in plan.paths_of(record.name))
            device = record.device or devices.get(record.beside)
            path = path or (("health",) if record.housekeeping else (device,) if device else ())
            for depth in range(1, len(path) + 1):
                if path[:depth] not in components:
                    parent = components[path[: depth - 1]]
                    components[path[:depth]] = SubElement(parent, "component", name=path[depth - 1])
            pv = SubElement(components[path], "pv", name=pva(record.name))
            description = printable(record.fields.desc or record.name)
            fill(pv, description=description, enabled=True, latching=True, annunciating=False)
    return root


def _can_alarm(record: Record) -> bool:
    """Those with limits or with states that are alarms; not summaries, which would only repeat them."""
    if record.is_echo:
        return False
    has_limits = record.fields.alarm_limits or any(record.fields.severities)
    return bool(has_limits or (record.housekeeping and record.key in _HEALTH))
