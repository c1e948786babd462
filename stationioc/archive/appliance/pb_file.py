"""Reading the Archiver Appliance's .pb files."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from google.protobuf.message import DecodeError, Message

from stationioc.archive.appliance import protocol
from stationioc.archive.appliance.protocol import ARRAY, BYTE, HEADERS, KINDS
from stationioc.archive.store.flush import Described
from stationioc.archive.store.samples import Row, gap
from stationioc.epics import Severity, Status
from stationioc.errors import StationError
from stationioc.records.batch import Received
from stationioc.times import SECOND, parse_time

MAX_LINE = 2**27
AT_ONCE = 4 * 2**20  # bytes of the file
_YEAR = 366 * 86_400


class PbFile:
    """A line that cannot be read is noted in `faults`, and costs only itself."""

    def __init__(self, path: Path, progress: Callable[[int], None]) -> None:
        self.faults: list[str] = []
        self.metadata: list[Described] = []
        self._path = path
        self._progress = progress
        self._pv = ""
        self._known: dict[str, object] = {}
        self._last = 0

    def __iter__(self) -> Iterator[list[Row]]:
        rows: list[Row] = []
        with self._path.open("rb") as file:
            yielded = 0
            for place, line in self._lines(file):
                rows += self._rows(place, line)
                if file.tell() - yielded > AT_ONCE:
                    yield rows
                    self._progress(file.tell() - yielded)
                    rows, yielded = [], file.tell()
            yield rows
            self._progress(file.tell() - yielded)
        if not self._pv:
            raise StationError(f"{self._path}: empty, not a .pb file")

    def _lines(self, file: IO[bytes]) -> Iterator[tuple[tuple[int, int], bytes]]:
        """The samples' lines, each with its number and offset. A header comes first, and after each empty line."""
        number, offset, expects_header = 0, 0, True
        while line := file.readline(MAX_LINE):
            number += 1
            place, offset = (number, offset), offset + len(line)
            body = line.removesuffix(b"\n").removesuffix(b"\r")  # a CR of its own would be escaped
            if not body:
                expects_header = True
            elif expects_header:
                self._header(place, body)
                expects_header = False
            elif line.endswith(b"\n"):
                yield place, body
            else:
                self._fault(
                    place, "the file is cut off in this line" if len(line) < MAX_LINE else "the line is too long"
                )

    def _fault(self, place: tuple[int, int], message: str) -> None:
        self.faults.append(f"{self._path}:{place[0]}: at byte {place[1]}: {message}")

    def _header(self, place: tuple[int, int], line: bytes) -> None:
        info = protocol.payload_info()
        with suppress(DecodeError):
            info.ParseFromString(protocol.unescape(line))
        if not (info.IsInitialized() and isinstance(info.pvname, str) and info.pvname and 1900 <= info.year <= 2100):
            raise StationError(f"{self._path}:{place[0]}: at byte {place[1]}: not the header of a .pb file")
        if not 0 <= info.type < 2 * ARRAY:
            raise StationError(f"{self._path}:{place[0]}: samples of type {info.type} cannot be imported, only 0 to 13")
        self._pv, self._type, self._year = info.pvname, info.type, parse_time(f"{info.year}-01-01")
        self._kind = KINDS[info.type % ARRAY] + "[]" * (info.type >= ARRAY)
        self._sample = protocol.sample_class(info.type)
        self._known, self._news = {}, {"type": self._kind} | _metadata(info.headers)

    def _rows(self, place: tuple[int, int], line: bytes) -> list[Row]:
        sample = self._sample()
        try:
            sample.ParseFromString(protocol.unescape(line))
            whole = sample.IsInitialized() and sample.nano < SECOND and sample.secondsintoyear <= _YEAR
            value = self._value(sample.val) if whole else None
        except (DecodeError, IndexError, OverflowError):
            whole = False
        if not whole:
            self._fault(place, "this sample is damaged")
            return []
        time, rows = self._year + sample.secondsintoyear * SECOND + sample.nano, []
        if sample.fieldvalues or self._news:
            fields = {field.name: field.val for field in sample.fieldvalues}
            if str(lost := fields.get("cnxlostepsecs", "")).isdecimal() and 0 < int(lost) * SECOND < time:
                rows.append(gap(self._pv, min(max(int(lost) * SECOND, self._last + 1), time - 1), Status.COMM))
            if (known := self._known | self._news | _metadata(sample.fieldvalues)) != self._known:
                self.metadata.append((self._pv, time, known))
            self._known, self._news = known, {}
        self._last = time
        if not 0 <= sample.severity <= Severity.INVALID:  # how older archivers marked an outage
            return [*rows, gap(self._pv, time, Status.COMM)]
        return [*rows, Row(self._pv, time, self._kind, value, sample.severity, min(max(sample.status, 0), 255))]

    def _value(self, value: Any) -> Received:
        if self._type % ARRAY == BYTE:
            return np.frombuffer(value, np.int8) if self._type >= ARRAY else np.frombuffer(value, np.int8).item(0)
        if self._type % ARRAY == protocol.STRING:
            return [_text(item) for item in value] if self._type >= ARRAY else _text(value)
        return np.array(value) if self._type >= ARRAY else value


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode("latin-1")


def _metadata(fields: Iterable[Message]) -> dict[str, object]:
    found: dict[str, object] = {}
    given = {field.name: _text(field.val) for field in fields}
    for name, key in HEADERS.items():
        with suppress(KeyError, ValueError, OverflowError):
            value = given[name] if key in ("egu", "desc") else float(given[name])
            if isinstance(value, str) or np.isfinite(value):
                found[key] = int(value) if key == "prec" else value
    if states := [given[name] for n in range(64) if (name := f"ENUM_{n}") in given]:
        found["states"] = states
    return found
