"""How far each archiver has fetched a journal."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from stationioc.batchlog import Segment
from stationioc.disk import finish, unfinished
from stationioc.errors import check_format

FORMAT = 1
MAX_ARCHIVERS = 32
SAVING = 60.0

Place = tuple[str, int]  # a run, and the first number of it that is still needed


class Progress:
    def __init__(self, folder: Path) -> None:
        self.archivers: dict[str, Place] = {}  # the one that asked longest ago first
        self._path = folder / "archivers.json"
        self._saved: dict[str, Place] = {}
        self._saved_at = time.monotonic()

    def load(self) -> None:
        """Without the file, nothing counts as fetched until an archiver says so."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            saved = json.loads(self._path.read_bytes())
            check_format(self._path, int(saved["format"]), FORMAT)
            self._saved = {name: (str(run), int(number)) for name, (run, number) in saved["archivers"].items()}
            self.archivers = self._saved | self.archivers

    def note(self, archiver: str, place: Place) -> None:
        others = [entry for entry in self.archivers.items() if entry[0] != archiver]
        self.archivers = dict([*others, (archiver, place)][-MAX_ARCHIVERS:])

    def save(self, now: bool) -> None:
        archivers = self.archivers
        due = now or archivers.keys() != self._saved.keys() or time.monotonic() - self._saved_at > SAVING
        if due and archivers != self._saved:
            unfinished(self._path).write_text(json.dumps({"format": FORMAT, "archivers": archivers}))
            finish(self._path)
            self._saved, self._saved_at = archivers, time.monotonic()

    def unfetched(self, segments: Sequence[Segment], run: str, following: int) -> int:
        """About how many bytes the archiver that is furthest behind lacks. With no archiver, all."""
        places = self.archivers.values() or [("", 0)]
        return max(_after(segments, place, following if place[0] == run else None) for place in places)


def _after(segments: Sequence[Segment], place: Place, following: int | None) -> int:
    run, number = place
    size = 0
    for segment in reversed(segments):
        if segment.run == run and segment.first <= number:
            share = 1 if following is None else max(following - number, 0) / max(following - segment.first, 1)
            return size + int(segment.size * share)
        size += segment.size
        following = segment.first if segment.run == run else following
    return size
