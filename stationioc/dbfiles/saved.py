"""The files of synApps' autosave: what is to be saved (.req), and what was (.sav). They are only read."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from stationioc.dbfiles.macros import Macros, parse_definitions
from stationioc.dbfiles.scanner import QUOTED, fault
from stationioc.dbfiles.templates import MAX_INCLUDES, MAX_LINES, expanded, read_lines
from stationioc.dbfiles.values import unquote
from stationioc.yamlfile.faults import Place

_INCLUDE = re.compile(r'file\s+"?([^\s",]+)"?[\s,]*([^#]*)')


class Setting(NamedTuple):
    record: str
    field: str
    place: Place
    value: str | list[str] = ""


def _setting(pv: str, place: Place, value: str | list[str] = "") -> Setting:
    record, _, field = pv.partition(".")
    return Setting(record, field.removesuffix("$") or "VAL", place, value)


def find(name: str, folders: Sequence[Path]) -> Path | None:
    return next((folder / name for folder in folders if os.path.isfile(folder / name)), None)  # noqa: PTH113


class RequestFiles:
    def __init__(self, texts: dict[Path, str]) -> None:
        self.folders: list[Path] = []
        self.missing: list[tuple[Place, str]] = []
        self._texts = texts
        self._lines = 0

    def read(self, path: Path, macros: Macros, depth: int = 0) -> Iterator[Setting]:
        for place, text in read_lines(path, self._texts):
            self._lines += 1
            if self._lines > MAX_LINES or depth > MAX_INCLUDES:
                raise fault(place, f"request files have over {MAX_LINES:,} lines, or nest over {MAX_INCLUDES} deep")
            text = expanded(text, macros, place).strip()
            if not (include := _INCLUDE.match(text)):
                yield from [_setting(text.split()[0], place)] if text and not text.startswith("#") else []
            elif found := find(include[1], [*self.folders, path.parent]):
                definitions = re.sub(r"\s+(?=\w+=)", ",", include[2].replace('"', ""))
                yield from self.read(found, macros.new_child(parse_definitions(definitions)), depth + 1)
            else:
                self.missing.append((place, include[1]))


def read_saved(path: Path, macros: Macros, texts: dict[Path, str]) -> Iterator[Setting]:
    """From the file or, if that was not written to its end, from its backup. Raises `StationError`."""
    for candidate in filter(Path.is_file, (path, path.with_name(f"{path.name}B"))):
        lines = [line for line in read_lines(candidate, texts) if line.text.strip()]
        if lines and lines[-1].text.startswith("<END>"):
            break
    else:
        raise fault(Place(path, 1), "it has no <END>, so it was not written whole, and there is no whole backup")
    for place, text in lines[:-1]:
        if text[0] not in "#!":
            pv, _, value = text.partition(" ")
            is_array = value.startswith("@array@")
            items = [unquote(item) for item in re.findall(QUOTED, value)] if is_array else value
            yield _setting(expanded(pv, macros, place), place, items)
