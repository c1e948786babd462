"""A plan's PVs as a tree to browse, by the colons in their names."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stationioc.cells import Json
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.values import Array

FEWEST = 7  # records that make a branch of their own, where the file declares none


@dataclass
class Folder:
    branches: list[str] = field(default_factory=list)  # their paths
    records: list[Record] = field(default_factory=list)
    rows: Array = field(default_factory=lambda: np.zeros(0, np.intp))  # of all records under it
    description: str = ""
    device: str | None = None


def outline(plan: Plan, rows: Mapping[str, int]) -> dict[str, Folder]:
    """By path, which follows the IOC's prefix and ends in a colon."""
    prefix = plan.file.prefix
    declared = {path: Folder(description=text) for path, text in plan.branches.items()}
    declared |= {path.removeprefix(prefix): Folder() for path in plan.soft_devices.values()}
    for key, device in plan.devices.items():
        declared[device.prefix.removeprefix(prefix)] = Folder(description=device.keys.description, device=key)
    declared["ioc:"] = Folder(description="Housekeeping")
    folders = defaultdict(list)
    for name, record in plan.records.items():
        if "." not in name:  # or else it is a field
            folders[name[len(prefix) * name.startswith(prefix) : name.rfind(":") + 1]].append(record)
    sizes = Counter[str]()
    for folder, records in folders.items():
        sizes.update(dict.fromkeys(_paths(folder), len(records)))
    kept = {
        path
        for path, size in sizes.items()
        if path in declared or (size >= FEWEST and prefix + path[:-1] not in plan.records)
    }
    nodes, under = {"": Folder(description=plan.file.description)}, defaultdict[str, list[int]](list)
    for folder, records in folders.items():
        parent, own = "", [rows.get(record.name, 0) for record in records]
        for path in filter(kept.__contains__, _paths(folder)):
            if path not in nodes:
                nodes[path] = declared.get(path) or Folder()
                nodes[parent].branches.append(path)
            under[parent := path] += own
        nodes[parent].records += records
    order = {name: index for index, name in enumerate(plan.records)}
    for path, node in nodes.items():
        node.rows = np.array(under[path], np.intp)
        node.records.sort(key=lambda record: (record.derived, order[record.name]))
    return nodes


def _paths(folder: str) -> list[str]:
    return [folder[: index + 1] for index, character in enumerate(folder) if character == ":"]


def entry(record: Record) -> Json:
    """What a console needs to show a record in a list."""
    fields = record.fields
    way = "command" if fields.is_command and fields.type == "bo" else "setpoint" if fields.output else "input"
    return {
        "pv": record.name,
        "desc": fields.desc,
        "type": fields.type,
        "way": way,
        "numeric": fields.value_type.is_number,
        "array": bool(fields.value_type.capacity) and fields.value_type.element != "string",
        "prec": fields.precision,
    }
