"""Which displays a process has, and how they lead to each other."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element

from stationioc.layout.plan import Plan
from stationioc.layout.record import Record

from .display import Display, Shortcut
from .trends import trend, trended
from .xml import save

PAGE = 400  # records on one display


class Pages:
    def __init__(self, plan: Plan, folder: Path, archives: dict[str, str]) -> None:
        self.count = 0
        self._plan, self._folder, self._archives = plan, folder, archives
        self._devices = {device.prefix: key for key, device in plan.devices.items()}
        self._devices |= {prefix: key for key, prefix in plan.soft_devices.items()}
        self._devices.pop(plan.file.prefix, None)

    def write(self, up: Sequence[Shortcut]) -> None:
        plan, prefix = self._plan, self._plan.file.prefix
        by_branch, by_device, health = (defaultdict[str, list[Record]](list) for _ in range(3))
        for record in (each for name, each in plan.records.items() if "." not in name):  # the others are fields
            paths, device = plan.paths_of(record.name), record.device or self._devices.get(record.beside)
            if record.housekeeping:
                health[":".join(record.key.split(":")[:-1])].append(record)
                continue
            if device:
                by_device[device].append(record)
            if (paths or not device) and not (record.derived and record.key == "severity"):
                by_branch[paths[-1] if paths else ""].append(record)
        children = defaultdict(list)
        for path in plan.branches:
            parent, _, name = path[:-1].rpartition(":")
            children[parent and f"{parent}:"].append(
                Shortcut(name, _file("branch", path[:-1]), f"{prefix}{path}severity")
            )
        home = Shortcut(plan.name, "overview.bob", plan.own("severity"))
        for path, description in plan.branches.items():
            parent = (name := path[:-1]).rpartition(":")[0]
            back = [home, *[Shortcut(parent, _file("branch", parent))] * bool(parent)]
            links = {"": back, "Branches": children[path]}
            self._page(_file("branch", name), prefix + name, description, links, by_branch[path], prefix + path)
        devices = []
        for key in (*plan.devices, *plan.soft_devices):
            device_plan = plan.devices.get(key)
            devices.append(
                Shortcut(key, _file("device", key), plan.own(f"device:{key}:severity") if device_plan else None)
            )
            own = [r for r in health[f"device:{key}"] if not r.key.endswith(("config", "severity", "description"))]
            start = device_plan.prefix if device_plan else plan.soft_devices[key]
            description = device_plan.keys.description if device_plan else ""
            self._page(devices[-1].file, key, description, {"": [home]}, by_device[key], start, own)
        links = {"": [*up, Shortcut("Health", "health.bob")], "Branches": children[""], "Devices": devices}
        self._page("overview.bob", plan.name, plan.file.description, links, by_branch[""], prefix)
        display = Display(f"{plan.name}: health")
        display.links("", [home])
        for group, records in health.items():
            shown = [r for r in records if not r.key.endswith(("config", "change", "settings")) and r.key != "status"]
            display.records(group, shown, plan.own(group and f"{group}:"))
        self._save(display.finished(), "health.bob")

    def _page(
        self,
        file: str,
        title: str,
        description: str,
        links: dict[str, list[Shortcut]],
        records: list[Record],
        prefix: str,
        health: Sequence[Record] = (),
    ) -> None:
        stem = file.removesuffix(".bob")
        files = [file, *(f"{stem}+{number}.bob" for number in range(2, -(-len(records) // PAGE) + 1))]
        if plotted := trended(records):
            self._save(trend(title, plotted, self._archives), f"{stem}.plt")
        for index, name in enumerate(files):
            display = Display(title + f" ({index + 1} of {len(files)})" * (len(files) > 1), description)
            more = [Shortcut("Trends", f"{stem}.plt")] * bool(plotted)
            turns = {"Previous": index - 1, "Next": index + 1}
            more += [Shortcut(text, files[at]) for text, at in turns.items() if 0 <= at < len(files)]
            for heading, each in links.items():
                display.links(heading, each if heading else each + more)
            display.records("Health", health, health[0].name.rpartition(":")[0] + ":" if health else "")
            display.records("Records", records[index * PAGE : (index + 1) * PAGE], prefix)
            self._save(display.finished(), name)

    def _save(self, root: Element, name: str) -> None:
        save(root, self._folder / name)
        self.count += 1


def _file(kind: str, name: str) -> str:
    return f"{kind}_{quote(name, safe=':').replace('.', '%2E').replace(':', '.').replace('%', '=')}.bob"
