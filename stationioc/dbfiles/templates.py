"""From a file to the lines of a database, with includes, substitutions and macros worked out as msi does."""

import os
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path

from stationioc.dbfiles.macros import MacroError, Macros, expand, parse_definitions
from stationioc.dbfiles.scanner import Line, Scanner, fault
from stationioc.dbfiles.substitutions import instances, is_substitutions
from stationioc.dbfiles.suffixes import is_script
from stationioc.text import read_text
from stationioc.yamlfile.faults import Place
from stationioc.yamlfile.nodes import MAX_BYTES

MAX_INCLUDES = 32
MAX_LINES = 2_000_000

_COMMAND = re.compile(r'\s*(include|path|addpath|substitute)\s*"((?:\\.|[^"\\])*)"\s*(?:#.*)?')


def read_lines(path: Path, texts: dict[Path, str]) -> list[Line]:
    """`texts` has the files that were read before, and gains this one."""
    if path not in texts:
        texts[path] = read_text(path, MAX_BYTES)
    lines = texts[path].removesuffix("\n").split("\n")
    if len(lines) > MAX_LINES:
        raise fault(Place(path, MAX_LINES), f"longer than the limit of {MAX_LINES:,} lines")
    return [Line(Place(path, number), text) for number, text in enumerate(lines, 1)]


def expanded(text: str, macros: Macros, place: Place, origin: str = "") -> str:
    try:
        return expand(text, macros)
    except MacroError as error:
        raise fault(place, f"{error}{origin}") from None


class Templates:
    """The limits are for all the files that one expands."""

    def __init__(self, folders: Iterable[str], texts: dict[Path, str]) -> None:
        self.folders = [Path(folder) for text in folders for folder in text.split(os.pathsep)]
        self.cwd = Path()
        self.environment: Mapping[str, str | None] = os.environ  # for the names of templates
        self._path: list[str] = []
        self._read = cache(partial(read_lines, texts=texts))
        self._lines = self._size = 0
        self._origin = ""

    def expand(self, path: Path, macros: Macros, origin: Place | None = None) -> Iterator[Line]:
        self._origin = f" (as loaded at {origin.file}:{origin.line})" if origin else ""
        scanner = Scanner(self._read(path))
        if not is_substitutions(scanner):
            yield from self._template(path, macros, ())
            return
        for template, given, place in instances(scanner, macros):
            name = expanded(template, ChainMap(*given.maps, dict(self.environment)), place)
            self._origin = f" (for the values at {place.file}:{place.line})"
            yield from self._template(self.find(name, place), given, ())

    def _template(self, path: Path, macros: Macros, parents: tuple[Path, ...]) -> Iterator[Line]:
        for place, text in self._read(path):
            command = _COMMAND.fullmatch(text)
            if not command or command[1] != "substitute":
                text = expanded(text, macros, place, self._origin)
                command = _COMMAND.fullmatch(text)
            self._count(text, place)
            if not command:
                yield Line(place, text)
            elif command[1] == "substitute":
                macros.update(parse_definitions(command[2]))
            elif command[1] == "include":
                included, chain = self.find(command[2], place), (*parents, path)
                if any(included.samefile(parent) for parent in chain):
                    raise fault(place, f"includes go in a loop: {' > '.join(map(str, (*chain, included)))}")
                if len(chain) > MAX_INCLUDES:
                    raise fault(place, f"includes nest more than {MAX_INCLUDES} deep")
                yield from self._template(included, macros, chain)
            else:
                self._path = (self._path if command[1] == "addpath" else []) + command[2].split(os.pathsep)

    def _count(self, text: str, place: Place) -> None:
        self._lines += 1
        self._size += len(text)
        if self._lines > MAX_LINES or self._size > MAX_BYTES:
            raise fault(place, f"expands to more than {MAX_LINES:,} lines or {MAX_BYTES // 2**20} MiB")

    def find(self, name: str, place: Place) -> Path:
        roots = (self.cwd, place.file.parent)
        listed = (root / folder for folder in self._path for root in roots)
        folders = dict.fromkeys((*listed, *self.folders, *(roots if is_script(place.file) else reversed(roots))))
        for folder in folders:
            if os.path.isfile(folder / name):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
                return folder / name
        raise fault(place, f"cannot find {name!r} in {', '.join(map(str, folders))}; give its folder with -I")
