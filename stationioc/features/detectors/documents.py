"""Writing a detector's data as XML or as ASCII columns: a head, a line for each vector, and a foot."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring
from xml.sax.saxutils import escape, quoteattr

from stationioc.cells import Json
from stationioc.features.detectors.integration import GOOD
from stationioc.features.detectors.stage import Vector
from stationioc.text import printable
from stationioc.times import format_time

# Each element that holds text, by its path, with the keys under which a description has it.
INSTALLATION = {
    "Title": ("title",),
    "Type": ("type",),
    **{f"Collaboration/{tag}": ("collaboration", tag.lower()) for tag in ("Title", "URL", "Email")},
    **{f"Maintainer/{tag}": ("maintainer", tag.lower()) for tag in ("Title", "URL", "Email")},
    "Maintainer/PostalAddress": ("maintainer", "postal_address"),
    **{f"Maintainer/{tag}": ("maintainer", tag.lower()) for tag in ("Phone", "FAX")},
    **{f"Location/{tag}": ("location", tag.lower()) for tag in ("Country", "Region")},
    **{f"Location/Coordinates/{tag}": ("location", tag.lower()) for tag in ("Latitude", "Longitude", "Altitude")},
    "CutoffRigidity": ("cutoff_rigidity",),
}
GEOMETRY = {"Coordinate/Slope": ("slope",), "Coordinate/Angle": ("angle",)}
SENSOR = {"x": "X", "y": "Y", "width": "Width", "length": "Length", "type": "type"}
RENAMED = {"sensor": "detector"}  # a channel's keys that XML has under another name

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class Description(NamedTuple):
    installation: Json
    geometries: list[Json]
    layouts: list[Json]  # the current one last


def number(value: float) -> str:
    return "NaN" if math.isnan(value) else repr(value).removesuffix(".0")


class Xml:
    suffix = "xml"
    foot = "</Installation>\n"

    def __init__(self, description: Description) -> None:
        self._description = description

    def head(self) -> str:
        installation, geometries, layouts = self._description
        root = Element("Installation", id=installation["id"])
        _fill(root, INSTALLATION, installation)
        root.extend([*map(_geometry, geometries), *map(_layout, layouts)])
        SubElement(root, "CurrentGeometry").text = layouts[-1]["geometry"]
        SubElement(root, "CurrentLayout").text = layouts[-1]["id"]
        indent(root)
        text = tostring(root, "unicode").removesuffix(self.foot.strip())
        return _NOT_XML.sub("\ufffd", f'<?xml version="1.0" encoding="UTF-8"?>\n{text}')

    def line(self, layout: Json, vector: Vector) -> str:
        time = format_time(vector.time).replace("Z", "+00:00")
        return (
            f"  <Data installation={quoteattr(self._description.installation['id'])} layout={quoteattr(layout['id'])}>"
            f"<Time>{time}</Time><Duration>PT{vector.duration:.9f}".rstrip("0").removesuffix(".")
            + f"S</Duration><Quality>{escape(printable(vector.quality))}</Quality>"
            f"<Value>{' '.join(map(number, vector.values.tolist()))}</Value></Data>\n"
        )


class Ascii:
    """Blank-separated numbers, under comments that name the columns; again wherever the layout changes."""

    suffix = "txt"
    foot = ""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._layout = description.layouts[0]

    def head(self) -> str:
        entries = (re.sub(r"\s", "_", entry["id"]) for entry in self._layout["entries"])
        lines = [
            f"# {self._description.installation['id']}, layout {self._layout['id']}. Each time is an end, in UTC.",
            f"# year month day hour minute second duration good {' '.join(entries)}",
        ]
        return "".join(printable(line).encode("ascii", "replace").decode() + "\n" for line in lines)

    def line(self, layout: Json, vector: Vector) -> str:
        changed, self._layout = layout["id"] != self._layout["id"], layout
        cells = [re.sub("[-T:]", " ", format_time(vector.time).removesuffix("Z")), number(vector.duration)]
        cells += [str(int(vector.quality == GOOD)), *map(number, vector.values.tolist())]
        return f"{self.head() if changed else ''}{' '.join(cells)}\n"


FORMATS: dict[str, type[Xml] | type[Ascii]] = {"xml": Xml, "ascii": Ascii}


def _text(value: object) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _fill(element: Element, paths: Mapping[str, Sequence[str]], content: Json) -> None:
    for path, (*outer, key) in paths.items():
        if (value := (content.get(outer[0], {}) if outer else content).get(key)) is not None:
            inner = element
            for tag in path.split("/"):
                inner = SubElement(inner, tag) if (found := inner.find(tag)) is None else found
            inner.text = _text(value)


def _geometry(geometry: Json) -> Element:
    element = Element("Geometry", id=geometry["id"])
    _fill(element, GEOMETRY, geometry)
    for name, layer in geometry.get("layers", {}).items():
        inner = SubElement(element, "Layer", {"id": name} | ({"Z": _text(layer["z"])} if "z" in layer else {}))
        _fill(inner, {"Description": ("description",)}, layer)
        for key, sensor in layer.get("sensors", {}).items():
            SubElement(inner, "Sensor", {"id": key} | {SENSOR[name]: _text(value) for name, value in sensor.items()})
    return element


def _layout(layout: Json) -> Element:
    element = Element("Layout", id=layout["id"], geometry=layout["geometry"])
    for position, entry in enumerate(layout["entries"], 1):
        attributes = {RENAMED.get(key, key): _text(value) for key, value in entry.items() if key != "kind"}
        SubElement(element, entry["kind"], attributes).text = str(position)
    return element
