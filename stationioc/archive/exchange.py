"""A detector's data, from an archive to a document and back."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stationioc.archive.importer import Importer, rows_of
from stationioc.archive.query.meanings import LAYOUT, Version, versions
from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.store import samples
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import Row
from stationioc.cells import Json
from stationioc.epics import Severity, Status
from stationioc.errors import StationError, unknown
from stationioc.features.detectors.documents import FORMATS, Description
from stationioc.features.detectors.integration import GOOD
from stationioc.features.detectors.plan import DESCRIPTION, as_json
from stationioc.features.detectors.stage import Vector
from stationioc.features.detectors.xml_file import XmlFile
from stationioc.times import EARLIEST, LATEST, format_time

AT_ONCE = 500_000  # numbers

_PARTS = (f"{DESCRIPTION}installation", f"{DESCRIPTION}geometry", LAYOUT, "duration", "quality", "vector")


def export(archive: Archive, detector: str, first: int | None, last: int | None, form: str) -> Iterator[str]:
    """`detector` is its id, or the prefix of its PVs."""
    prefix = _prefix_of(archive, detector)
    first, last = EARLIEST if first is None else first, LATEST if last is None else last
    with histories(archive, [prefix + part for part in _PARTS], globs=False) as found:
        if len(found) < len(_PARTS):
            raise StationError(
                f"{archive.path}: to export a detector, archive {', '.join(prefix + part for part in _PARTS)}"
            )
        installations, geometries, layouts = map(versions, found[:3])
        layouts = [version for version in layouts if version.first <= last and version.last >= first]
        used = {version.content["geometry"] for version in layouts}
        by_id = {version.content["id"]: version.content for version in layouts}
        shapes = {version.content["id"]: version.content for version in geometries if version.content["id"] in used}
        current_last = sorted(by_id.values(), key=lambda layout: layout["id"] == layouts[-1].content["id"])
        document = FORMATS[form](Description(_at(installations, last), list(shapes.values()), current_last))
        yield document.head()
        durations, qualities = (_InForce(history, first, last) for history in found[3:5])
        for time, values in _samples(found[5], first, last):
            if first <= time:
                if len(values) != len((layout := _at(layouts, time))["entries"]):
                    raise StationError(f"the vector of {format_time(time)} does not fit the layout of that time")
                yield document.line(
                    layout, Vector(time, durations.at(time) or 0, qualities.at(time) or "Unknown", np.array(values))
                )
        yield document.foot


def _prefix_of(archive: Archive, detector: str) -> str:
    with histories(archive, archive.pvs(f"*{LAYOUT}"), globs=False) as found:
        layouts = {history.pv.removesuffix(LAYOUT): versions(history) for history in found}
    ids = {prefix: each[-1].content["installation"] for prefix, each in layouts.items() if each}
    prefixes = [prefix for prefix, name in ids.items() if detector == prefix or detector.lower() == name.lower()]
    if len(prefixes) > 1:
        raise StationError(f"{archive.path}: several detectors are {detector}; name one of {', '.join(prefixes)}")
    if not prefixes:
        raise StationError(f"{archive.path}: {unknown('detector', detector, ids.values())}")
    return prefixes[0]


def _at(found: list[Version], time: int) -> Json:
    return found[max(bisect_right(found, time, key=lambda version: version.first) - 1, 0)].content


def _samples(history: History, first: int, last: int) -> Iterator[tuple[int, Any]]:
    tables = (table.filter(samples.is_sample(table)) for table in history.samples(first, last))
    return (row[:2] for row in samples.timed_values(tables))


class _InForce:
    def __init__(self, history: History, first: int, last: int) -> None:
        self._samples = _samples(history, first, last)
        self._value, self._next = None, next(self._samples, None)

    def at(self, time: int) -> Any:
        while self._next and self._next[0] <= time:
            self._value, self._next = self._next[1], next(self._samples, None)
        return self._value


def import_xml(importer: Importer, path: Path, prefix: str) -> None:
    """Nothing is added unless all of it can be read."""
    file = XmlFile(path)
    installation, _, layouts = description = file.description
    prefix = prefix or f"{installation['id']}:"
    for name in (prefix + entry["id"] for layout in layouts for entry in layout["entries"]):
        if re.search(r"\s|[*?]", name) or name.removeprefix(prefix) in _PARTS:
            raise StationError(f"{path}: {name!r} cannot be the name of a PV")
    if not (data := sorted(file.data(), key=lambda line: line[1].time)):
        raise StationError(f"{path}: it has no <Data>")
    for _, run in groupby(data, lambda line: line[0]["id"]):
        lines = list(run)
        layout, vectors = lines[0][0], [vector for _, vector in lines]
        _describe(importer, prefix, description, layout, vectors[0].time)
        step = max(AT_ONCE // len(layout["entries"]), 1)
        for at in range(0, len(vectors), step):
            _add_vectors(importer, prefix, layout, vectors[at : at + step])
    if layouts[-1] is not data[-1][0]:
        _describe(importer, prefix, description, layouts[-1], data[-1][1].time + 1)


def _describe(importer: Importer, prefix: str, description: Description, layout: Json, time: int) -> None:
    geometry = next((each for each in description.geometries if each["id"] == layout["geometry"]), {})
    texts = dict(zip(_PARTS, map(as_json, (description.installation, geometry, layout)), strict=False))
    rows = [
        Row(prefix + part, time, "string", text, 0, 0)
        for part, text in (texts | {f"{DESCRIPTION}version": layout["id"]}).items()
    ]
    importer.add(samples.to_table(rows), [(row.pv, time, {"type": "string"}) for row in rows])


def _add_vectors(importer: Importer, prefix: str, layout: Json, vectors: list[Vector]) -> None:
    times = np.array([vector.time for vector in vectors])
    good = np.array([vector.quality == GOOD for vector in vectors])
    alarms = [(0, 0) if each else (int(Severity.INVALID), int(Status.SOFT)) for each in good]
    rows = [
        Row(f"{prefix}vector", v.time, "float64[]", v.values, *alarm) for v, alarm in zip(vectors, alarms, strict=True)
    ]
    rows += [Row(f"{prefix}duration", vector.time, "float64", vector.duration, 0, 0) for vector in vectors]
    rows += [Row(f"{prefix}quality", vector.time, "string", vector.quality, 0, 0) for vector in vectors]
    metadata: dict[str, Json] = {row.pv: {"type": row.type} for row in rows}
    tables = [samples.to_table(rows)]
    for entry, values in zip(layout["entries"], np.array([vector.values for vector in vectors]).T, strict=True):
        tables.append(rows_of(prefix + entry["id"], times, values, doubtful=~good))
        about = {"egu": entry.get("units", ""), "desc": entry.get("description", "")}
        metadata[prefix + entry["id"]] = {"type": "float64", **about}
    importer.add(pa.concat_tables(tables), [(pv, int(times[0]), values) for pv, values in metadata.items()])
