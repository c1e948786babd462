"""The driver: which rows are due, and when."""

import threading
import time
from itertools import compress
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from stationioc import Driver, FilePath, Model, Readings, Record, StationError
from stationioc.datafiles import TableOptions, read_table
from stationioc.layout.definitions import Definitions
from stationioc.layout.values import Array, PvValue

from .values import TYPES, values_for

BATCH_VALUES = 256
LONGEST_WAIT = 0.05  # seconds until a pause or a stop is noticed

Pace = Annotated[float, Field(ge=1e-6, le=1e12)]


class ReplayOptions(TableOptions):
    file: FilePath
    """The recorded table to play, such as a CSV file."""
    rows_per_second: Pace | None = None
    """Plays this many rows a second, whatever the times in the table. It takes the place of speed."""
    speed: Pace | None = None
    """How many times faster than it was recorded the table is played. By default it is 1."""
    autostart: bool = True
    """With false, it waits for a put to the device's record `start` before it plays."""
    timestamps: Literal["file", "now"] = "file"
    """Whether a value carries its row's time, or the moment it is played."""
    loop: bool = False
    """With true, it begins again after the last row."""

    @model_validator(mode="after")
    def _one_pace(self) -> Self:
        if self.rows_per_second and self.speed:
            raise ValueError("give rows_per_second or speed, not both")
        return self


class ReplayIo(Model):
    column: str
    """The column to play, by its name or by its number from 1."""


class Replay(Driver[ReplayOptions, ReplayIo]):
    scan = "I/O Intr"

    @classmethod
    def own_records(cls, options: ReplayOptions) -> Definitions:
        start = int(options.autostart)
        return {
            "start": {"type": "bo", "desc": "Play or pause", "znam": "Pause", "onam": "Play", "val": start},
            "done": {"type": "bi", "desc": "The last row has been played", "znam": "No", "onam": "Done", "val": 0},
            "row": {"type": "longin", "desc": "Rows played", "val": 0},
        }

    def prepare(self) -> None:
        self._own = {record.key: record for record in self.records if record.io is None}
        self._row = 0  # the next to play
        self._playing = threading.Event()
        if self.options.autostart:
            self._playing.set()
        try:
            table = read_table(self.options.file, self.options)
        except StationError as error:
            self.refuse(str(error), key="file")
            return
        newest_first = table.times[0] > table.times[-1] and (np.diff(table.times) <= 0).all()
        order = slice(None, None, -1 if newest_first else 1)
        self._times = table.times[order]
        self._due = self._schedule()
        self._columns: dict[Record[ReplayIo], Array] = {}
        self._present: list[NDArray[np.bool_]] = []  # a series has no cell in the rows of the others
        for record in self.records:
            if record.io is None:
                continue
            try:
                if record.fields.type not in TYPES:
                    raise StationError(f"a column plays into {', '.join(TYPES)}; not into {record.fields.type}")
                column = table.column(record.io.column)
                values = values_for(record.fields, column)
            except StationError as error:
                self.refuse(str(error), record, "column")
                continue
            rows = table.rows(column)
            spread, present = np.zeros(len(self._times), values.dtype), np.zeros(len(self._times), bool)
            spread[rows], present[rows] = values, True
            self._columns[record] = spread[order]
            self._present.append(present[order])

    def resume(self, previous: Self) -> None:
        self._row, self._playing = min(previous._row, len(self._times)), previous._playing

    def write(self, record: Record[ReplayIo], value: PvValue) -> None:
        if not value:
            self._playing.clear()
        elif not self._playing.is_set():
            # Before the put completes, so that a client which then waits for `done` does not see the last one.
            self.publish([self._own["done"]], [0])
            self._playing.set()

    def run(self) -> None:
        self._show_progress()
        while not self.stopping.is_set():
            if not self._playing.wait(LONGEST_WAIT):
                continue
            self._row %= len(self._times)
            self._show_progress()
            if self._play():
                self._playing.clear()
                self._show_progress()

    def _show_progress(self) -> None:
        done = self._row == len(self._times) and not self.options.loop
        self.publish([self._own["row"], self._own["done"]], [self._row, int(done)])

    def _schedule(self) -> NDArray[np.float64]:
        """Seconds of play before each row, and then before the next lap."""
        if self.options.rows_per_second:
            return np.arange(len(self._times) + 1, dtype=np.float64) / self.options.rows_per_second
        steps = np.diff(self._times).clip(0) / 1e9
        usual = np.median(steps[steps > 0]) if steps.any() else 1.0
        return np.cumsum(np.concatenate([[0], steps, [usual]]) / (self.options.speed or 1), dtype=np.float64)

    def _play(self) -> bool:
        """Whether the last row was reached before the IOC stopped."""
        rows, batch = len(self._times), max(BATCH_VALUES // max(len(self._columns), 1), 1)
        began = time.monotonic() - self._due[self._row]
        while not self.stopping.is_set():
            now = time.monotonic()
            if not self._playing.is_set():
                self._playing.wait(LONGEST_WAIT)
                began += time.monotonic() - now
            elif (wait := self._due[self._row] - (now - began)) > 0:
                self.stopping.wait(min(wait, LONGEST_WAIT))
            elif self._row == rows:
                self._row, began = 0, began + self._due[rows]
            else:
                end = min(int(np.searchsorted(self._due, now - began, "right")), self._row + batch, rows)
                self._publish_rows(self._row, end)
                self._row = end
                if end == rows and not self.options.loop:
                    return True
        return False

    def _publish_rows(self, first: int, end: int) -> None:
        count = end - first
        times = self._times[first:end] if self.options.timestamps == "file" else time.time_ns() + np.arange(count)
        if self._columns:
            values = np.column_stack([column[first:end] for column in self._columns.values()]).ravel()
            present = np.column_stack([column[first:end] for column in self._present]).ravel()
            if records := list(compress([*self._columns] * count, present)):
                self.publish(records, Readings(values[present], np.repeat(times, len(self._columns))[present]))
        self.publish([self._own["row"]], [end])
