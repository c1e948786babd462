"""Reading the XML exchange document."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from stationioc.cells import Json
from stationioc.errors import StationError, unknown
from stationioc.features.detectors.documents import GEOMETRY, INSTALLATION, RENAMED, SENSOR, Description
from stationioc.features.detectors.integration import GOOD
from stationioc.features.detectors.plan import FORMAT
from stationioc.features.detectors.stage import Vector
from stationioc.text import read_text
from stationioc.times import parse_time

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 16

_NUMBERS = {"latitude", "longitude", "altitude", "cutoff_rigidity", "slope", "angle", "z", "x", "y", "width", "length"}
_NUMBERS |= {"energy_min", "energy_max", "low", "high"}
_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?)S)?)?|P(\d+(?:\.\d*)?)")


class XmlFile:
    """Raises `StationError`, with the line, for anything wrong."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[Element, int] = {}
        self._root = root = self._parse()
        if root.tag != "Installation":
            self._fault(root, f"expected <Installation>, not <{root.tag}>")
        installation = {"id": self._attribute(root, "id")} | self._texts(root, INSTALLATION)
        geometries = [self._geometry(element) for element in root.iterfind("Geometry")]
        layouts = [self._layout(element, installation["id"]) for element in root.iterfind("Layout")]
        if not layouts:
            self._fault(root, "it has no <Layout>")
        current = (root.findtext("CurrentLayout") or "").strip()
        self.description = Description(
            installation, geometries, sorted(layouts, key=lambda each: each["id"] == current)
        )

    def data(self) -> Iterator[tuple[Json, Vector]]:
        layouts = {layout["id"]: layout for layout in self.description.layouts}
        for element in self._root.iterfind("Data"):
            if (name := element.get("layout", self.description.layouts[-1]["id"])) not in layouts:
                self._fault(element, unknown("layout", name, layouts))
            time, duration, quality, value = (
                (element.findtext(tag) or "").strip() for tag in ("Time", "Duration", "Quality", "Value")
            )
            try:
                if not time[:1].isdigit():
                    raise ValueError(f"<Time> is {time!r}, and not an ISO 8601 time")
                vector = Vector(
                    parse_time(time), _seconds(duration), quality or GOOD, np.array(list(map(float, value.split())))
                )
            except ValueError as error:
                self._fault(element, str(error))
            if len(vector.values) != (wanted := len(layouts[name]["entries"])):
                self._fault(element, f"it has {len(vector.values)} numbers, and its layout {wanted}")
            yield layouts[name], vector

    def _parse(self) -> Element:
        parser, builder, depth = expat.ParserCreate(), TreeBuilder(), 0
        parser.buffer_text = True

        def refuse(*_: object) -> NoReturn:
            raise StationError(f"{self._path}:{parser.CurrentLineNumber}: XML with a DOCTYPE or entities is refused")

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            if (depth := depth + 1) > MAX_DEPTH:
                raise StationError(f"{self._path}:{parser.CurrentLineNumber}: nested more than {MAX_DEPTH} deep")
            self._lines[builder.start(tag.rpartition(":")[2], attributes)] = parser.CurrentLineNumber

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            builder.end(tag.rpartition(":")[2])

        parser.StartDoctypeDeclHandler = refuse
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, builder.data
        with self._path.open("rb") as file:
            declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([-\w]+)""", file.read(200), re.IGNORECASE)
        text = read_text(self._path, MAX_BYTES, declared[1].decode() if declared else None)
        try:
            parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text), True)
        except expat.ExpatError as error:
            raise StationError(f"{self._path}:{error.lineno}: not valid XML: {expat.ErrorString(error.code)}") from None
        return builder.close()

    def _fault(self, element: Element, message: str) -> NoReturn:
        raise StationError(f"{self._path}:{self._lines[element]}: {message}")

    def _attribute(self, element: Element, name: str) -> str:
        if not (value := element.get(name, "").strip()):
            self._fault(element, f"<{element.tag}> needs the attribute {name}")
        return value

    def _typed(self, element: Element, key: str, text: str) -> float | str:
        try:
            if key in _NUMBERS and not math.isfinite(float(text)):
                raise ValueError
            return float(text) if key in _NUMBERS else text.strip()
        except ValueError:
            self._fault(element, f"{key} is {text!r}, and not a number")

    def _texts(self, element: Element, paths: Mapping[str, Sequence[str]]) -> Json:
        content: Json = {}
        for path, (*outer, key) in paths.items():
            if (found := element.find(path)) is not None and found.text and found.text.strip():
                (content.setdefault(outer[0], {}) if outer else content)[key] = self._typed(found, key, found.text)
        return content

    def _attributes(self, element: Element, names: Mapping[str, str]) -> Json:
        return {key: self._typed(element, key, text) for key, name in names.items() if (text := element.get(name))}

    def _geometry(self, element: Element) -> Json:
        layers = {
            self._attribute(layer, "id"): {
                **self._attributes(layer, {"z": "Z"}),
                **self._texts(layer, {"Description": ("description",)}),
                "sensors": {self._attribute(s, "id"): self._attributes(s, SENSOR) for s in layer.iterfind("Sensor")},
            }
            for layer in element.iterfind("Layer")
        }
        return {"id": self._attribute(element, "id"), **self._texts(element, GEOMETRY), "layers": layers}

    def _layout(self, element: Element, installation: str) -> Json:
        entries, keys = dict[str, Json](), {name: key for key, name in RENAMED.items()}
        for child in element:
            if child.tag in ("Channel", "Variance", "Correlation"):
                names = {keys.get(name, name): name for name in child.attrib if name != "kind" and ":" not in name}
                entry = {"kind": child.tag, "id": self._attribute(child, "id")} | self._attributes(child, names)
                position = (child.text or "").strip().lstrip("0")
                if position in entries or any(other["id"] == entry["id"] for other in entries.values()):
                    self._fault(child, "another entry has its id or its position")
                entries[position] = entry
        if not entries or entries.keys() != set(map(str, range(1, len(entries) + 1))):
            self._fault(element, f"the positions of its entries must be 1 to {len(entries) or 1}")
        head = {"format": FORMAT, "id": self._attribute(element, "id"), "installation": installation}
        ordered = [entries[key] for key in sorted(entries, key=int)]
        return head | {"geometry": element.get("geometry", ""), "entries": ordered}


def _seconds(text: str) -> float:
    if not (match := _DURATION.fullmatch(text or "P")):
        raise ValueError(f"<Duration> is {text!r}; write it as PT30S")
    return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86_400, 3600, 60, 1, 1), strict=True))
