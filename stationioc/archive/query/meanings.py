"""The detectors in an archive, by the descriptions that were archived with their data."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from stationioc.archive.store.history import History
from stationioc.archive.store.samples import timed_values
from stationioc.cells import Json
from stationioc.errors import StationError, unknown
from stationioc.features.detectors.plan import DESCRIPTION
from stationioc.times import EARLIEST, LATEST

LAYOUT = f"{DESCRIPTION}layout"
KEYS = ("detector", "particle", "type", "above", "below", "direction", "layer", "sensor", "role", "units")

Window = tuple[int, int]


class Version(NamedTuple):
    first: int
    last: int
    content: Json


def versions(history: History) -> list[Version]:
    """Each holds until the next. The first also stands for the time before it, as replayed data can be older."""
    found: list[tuple[int, Json]] = []
    for time, text, _, _ in timed_values(history.samples(None, None)):
        with suppress(ValueError):
            content = json.loads(text) if isinstance(text, str) else None
            if isinstance(content, dict) and "id" in content and (not found or content != found[-1][1]):
                found.append((time if found else EARLIEST, content))
    ends = [time - 1 for time, _ in found[1:]] + [LATEST]
    return [Version(first, last, content) for (first, content), last in zip(found, ends, strict=False)]


def matching(layouts: Sequence[History], where: Mapping[str, str | float]) -> dict[str, list[Window]]:
    """The channels that have had this meaning, and when."""
    tests = [_test(key, value) for key, value in where.items()]
    found: dict[str, list[Window]] = defaultdict(list)
    for history in layouts:
        for first, last, layout in versions(history):
            for entry in _channels(layout):
                if all(test(entry) for test in tests):
                    windows = found[history.pv.removesuffix(LAYOUT) + entry["id"]]
                    windows.append((windows.pop()[0] if windows and windows[-1][1] + 1 == first else first, last))
    return dict(found)


def _channels(layout: Json) -> Iterator[Json]:
    for entry in layout.get("entries", ()):
        if entry["kind"] == "Channel":
            kind = entry.get("type", "")
            particle = {"particle": kind.removeprefix("intensity_")} if kind.startswith("intensity_") else {}
            yield entry | particle | {"detector": layout["installation"]}


def _test(key: str, wanted: str | float) -> Callable[[Json], bool]:
    if key not in KEYS:
        raise StationError(unknown("key of a meaning", key, KEYS))
    if key not in ("above", "below"):
        return lambda entry: str(entry.get(key, "")).lower() == str(wanted).lower()
    try:
        energy = float(wanted)
    except ValueError:
        raise StationError(f"{key} is an energy in MeV, and {wanted!r} is not a number") from None
    if key == "above":
        return lambda entry: bool(entry.get("energy_min", -1) >= energy)
    return lambda entry: bool(entry.get("energy_max", float("inf")) <= energy)
