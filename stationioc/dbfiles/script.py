"""A startup script, read as the IOC shell reads it. Nothing in it is run."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import NamedTuple, cast

from stationioc.dbfiles.database import Note
from stationioc.dbfiles.macros import Macros, parse_definitions
from stationioc.dbfiles.scanner import fault
from stationioc.dbfiles.templates import MAX_INCLUDES, expanded, read_lines
from stationioc.errors import StationError
from stationioc.yamlfile.faults import Place

MAX_COMMANDS = 100_000

_PIECE = re.compile(r"""\\(.)|"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s(),<>"'\\]+)|([\s(),]+)|(<|>.*)|(.)""")
# They load C support, tune it, or print something.
_PASSED_OVER = re.compile(
    r"\w*[rR]egister(All)?RecordDeviceDrivers?|dlload|require|ld|errlog\w*|eltc|iocLog\w+|setIocLogDisable|caPutLog\w+"
    r"|db(l|la|li|pr|gf|ior|grep|nr|hcr|lsr|car|el|Dump\w+|Report\w+|PvdTableSize)|casr|pva[slr]+|pvx[a-z]+|coreRelease"
    r"|date|echo|pwd|help|on|epics(EnvShow|ParamShow|PrtEnvParams|Thread\w+)|scanp[a-z]+|scanOnce\w+|callback\w+"
    r"|asynSetTrace\w+|asynReport|streamSetLogfile|traceIocInit|save_restore\w+|set_savefile_name|makeAutosaveFile\w+"
    r"|iocInit|iocBuild|iocRun|asInit|as[dp][a-z]+|installLastResortEventProvider|ClockTime_Report|generalTimeReport"
)


class Call(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    place: Place

    def argument(self, index: int) -> str:
        return self.arguments[index] if index < len(self.arguments) else ""


class Script:
    """`given` macros win over those that the script sets, so that an IOC's folder can be moved."""

    def __init__(self, given: Mapping[str, str], texts: dict[Path, str], notes: list[Note]) -> None:
        self.cwd = Path()
        self.set: dict[str, str | None] = {}
        self.macros: Macros = ChainMap(cast(MutableMapping[str, str | None], given), self.set, dict(os.environ))
        self._texts = texts
        self._notes = notes
        self._count = 0

    def calls(self, path: Path) -> Iterator[Call]:
        """Those that the shell does not deal with itself. Raises `StationError`."""
        self.cwd = path.parent
        return self._file(path, self.macros, 0)

    def _file(self, path: Path, macros: Macros, depth: int) -> Iterator[Call]:
        for place, text in read_lines(path, self._texts):
            if (call := self._call(text, macros, place)) and call.name == "exit":
                return
            if call:
                yield from self._follow(call, macros, depth)

    def _call(self, text: str, macros: Macros, place: Place) -> Call | None:
        if (
            _is_idle(text)
            or re.match(r"\s*dbLoadDatabase\b.*\.dbd\b", text)
            or _is_idle(text := expanded(text, macros, place))
        ):
            return None
        if "\0" in text:
            raise fault(place, "the line holds a NUL character")
        self._count += 1
        if self._count > MAX_COMMANDS:
            raise fault(place, f"more than {MAX_COMMANDS:,} commands")
        words = _words(text, place)
        return Call(words[0], tuple(words[1:]), place) if words else None

    def _follow(self, call: Call, macros: Macros, depth: int) -> Iterator[Call]:
        first, place = call.argument(0), call.place
        if call.name in ("<", "iocshLoad", "iocshRun", "iocshCmd", "runScript"):
            if depth >= MAX_INCLUDES:
                raise fault(place, f"scripts include each other more than {MAX_INCLUDES} deep")
            yield from self._include(call, macros.new_child(parse_definitions(call.argument(1))), depth + 1)
        elif call.name in ("cd", "chdir"):
            if not os.path.isdir(self.cwd / first):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
                raise fault(place, f"there is no folder {self.cwd / first}; if the IOC has moved, give -m TOP=...")
            self.cwd /= first
        elif call.name in ("epicsEnvSet", "epicsEnvUnset", "putenv"):
            name, value = first.partition("=")[::2] if call.name == "putenv" else (first, call.argument(1))
            self.set[name] = None if call.name == "epicsEnvUnset" else re.sub(r"""["'\\]""", r"\\\g<0>", value)
        else:
            yield call

    def _include(self, call: Call, macros: Macros, depth: int) -> Iterator[Call]:
        if call.name in ("iocshRun", "iocshCmd"):
            inner = self._call(call.argument(0), macros, call.place)
            yield from self._follow(inner, macros, depth) if inner else ()
        elif os.path.isfile(path := self.cwd / call.argument(0)):  # noqa: PTH113
            yield from self._file(path, macros, depth)
        elif path.name == "envPaths":  # a build makes it
            self.set |= {"TOP": str((self.cwd / "../..").resolve()), "IOC": self.cwd.resolve().name}
            self._notes.append(Note(call.place, "envPaths", f"not found, so TOP is taken to be {self.macros['TOP']}"))
        else:
            raise fault(call.place, f"there is no file {path}")

    def value(self, name: str) -> str:
        """Of a variable that the script has set."""
        try:
            return expanded(f"$({name})", self.macros, Place(self.cwd, 1)) if self.set.get(name) else ""
        except StationError:
            return ""


def _is_idle(text: str) -> bool:
    first = re.match(r"\s*([^\s(),]*)", text)
    return not first or not first[1] or first[1].startswith("#") or bool(_PASSED_OVER.fullmatch(first[1]))


def _words(text: str, place: Place) -> list[str]:
    words: list[str] = []
    in_word = False
    for escaped, double, single, plain, gap, redirection, stray in (m.groups() for m in _PIECE.finditer(text)):
        if stray:
            raise fault(place, "a quote is not closed")
        if gap or redirection:
            words += ["<"] * (redirection == "<")
        elif not in_word and plain and plain.startswith("#"):
            break
        else:
            piece = next(part for part in (escaped, double, single, plain) if part is not None)
            words += [(words.pop() if in_word else "") + re.sub(r"""\\(["'])""", r"\1", piece)]
        in_word = not (gap or redirection)
    return words
