"""Drivers that tests steer: through puts, and through files in the IOC's folder."""

import json
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import numpy as np

from stationioc import Driver, Model, Readings, Refused


class Script(Driver):
    """A put of JSON to `send` is published as one batch: keys, values, and optionally times and status."""

    scan = "I/O Intr"

    @classmethod
    def own_records(cls, options):
        return {"send": {"type": "lso", "sizv": 32767}}

    def write(self, record, value):
        batch = json.loads(value)
        by_key = {record.key: record for record in self.records}
        values = [np.array(value) if isinstance(value, list) else value for value in batch["values"]]
        self.publish(
            [by_key[key] for key in batch["keys"]], Readings(values, batch.get("times"), batch.get("status", 0))
        )
        for value in values:
            if isinstance(value, np.ndarray):
                value[:] = -1  # a driver may use its buffer again


class Box(Driver):
    """Reads count up, or give what was written. What the file `<name>.fault` says goes wrong; writes are logged."""

    class Options(Model):
        name: str = "box"
        delay: float = 0

    class Io(Model):
        does: str = "work"

    def prepare(self):
        self.counts = dict.fromkeys((record.key for record in self.records), 0)

    def resume(self, previous):
        self.counts |= previous.counts

    def _file(self, suffix):
        return Path(f"{self.options.name}.{suffix}")

    def _fault(self):
        try:
            return self._file("fault").read_text()
        except FileNotFoundError:
            return ""

    def _note(self, line):
        with self._file("log").open("a") as log:
            print(line, file=log)

    def _exchange(self, record):
        time.sleep(self.options.delay)
        while self._fault() == "hang":
            time.sleep(0.02)
        for word in (self._fault(), record.io.does):
            if word == "silent":
                raise TimeoutError("no reply")
            if word == "cut":
                raise ConnectionResetError("the cable is out")
            if word == "raise":
                raise KeyError("bug")
            if word == "refuse":
                raise Refused("not now")

    def open(self):
        if self._fault() == "cut":
            raise ConnectionRefusedError("the cable is out")
        self._note("open")

    def read(self, record):
        self._exchange(record)
        if record.fields.output:
            return float(self._file("value").read_text())
        self.counts[record.key] += 1
        return self.counts[record.key]

    def write(self, record, value):
        self._exchange(record)
        self._note(f"{record.key} {value}")
        if record.io.does == "later":
            future = Future()
            threading.Thread(target=self._finish, args=(future,), daemon=True).start()
            return future
        return round(value) if record.io.does == "round" else None

    def _finish(self, future):
        while not self._file("finish").exists():
            time.sleep(0.02)
        future.set_result(None)
