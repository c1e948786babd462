"""A file a day for each detector, added to as the data comes, and whole after each addition."""

import json
import os
from collections import deque
from itertools import groupby
from pathlib import Path

from stationioc.disk import finish, unfinished, write_end
from stationioc.features.detectors.documents import FORMATS, Ascii, Description, Xml
from stationioc.features.detectors.model import Daily, Detector
from stationioc.features.detectors.stage import Vector
from stationioc.times import format_time

MAX_WAITING = 50_000  # lines
TAIL = 2**20  # in which the last whole line is sought


class DailyFiles:
    """One thread adds while another writes."""

    def __init__(self) -> None:
        self.dropped = 0
        self.waiting: deque[tuple[Path, str, Detector, Vector]] = deque()

    def add(self, keys: Daily, name: str, detector: Detector, vector: Vector) -> None:
        """A period that ends at midnight belongs to the day before."""
        stem = f"{name}_{format_time(vector.time - 1)[:10]}_{detector.texts['version']}"
        for form in keys.formats:
            if len(self.waiting) < MAX_WAITING:
                self.waiting.append((keys.folder / f"{stem}.{FORMATS[form].suffix}", form, detector, vector))
            else:
                self.dropped += 1

    def write(self) -> None:
        """Raises `OSError`; what was not written then waits on."""
        taken = sorted((self.waiting.popleft() for _ in range(len(self.waiting))), key=lambda line: line[0])
        files = [list(lines) for _, lines in groupby(taken, lambda line: line[0])]
        try:
            while files:
                path, form, detector, _ = files[-1][0]
                installation, geometry, layout = (
                    json.loads(detector.texts[key]) for key in ("installation", "geometry", "layout")
                )
                document = FORMATS[form](Description(installation, [geometry], [layout]))
                _append(path, document, "".join(document.line(layout, line[3]) for line in files[-1]))
                files.pop()
        finally:
            self.waiting.extendleft(reversed([line for lines in files for line in lines]))


def _append(path: Path, document: Xml | Ascii, lines: str) -> None:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished(path).write_text(document.head() + document.foot, "utf-8")
        finish(path)
    with path.open("r+b", buffering=0) as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - TAIL, 0))
        tail = file.readall()
        whole = tail[: tail.rfind(b"\n") + 1]  # a power cut may have torn the last line
        end = start + len(whole.removesuffix(document.foot.encode()))
        try:
            write_end(file, end, (lines + document.foot).encode())
        except OSError:
            write_end(file, end, document.foot.encode())
            raise
