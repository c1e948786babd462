"""What the author of a simulator works with."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.driver import OptionsT
from stationioc.layout.record import IoT, Record
from stationioc.layout.values import to_number
from stationioc.links.wire import DataT
from stationioc.polling.stand_in import normal, scattered
from stationioc.records.calibration import to_raw


class Simulator(Generic[OptionsT, IoT, DataT]):
    """The far end of one device's link, made from the same options and records as its driver.

    Its methods are called in one thread, and must not wait. Faults are injected for it.

    `Simulator[MyOptions, MyIo, bytes]` tells an editor the types of `options`, `record.io` and what the link carries.
    """

    def __init__(self, options: OptionsT, records: Sequence[Record[IoT]], send: Callable[[DataT], None]) -> None:
        self.options = options
        self.records = records
        self.send = send
        """Sends bytes or, on a CAN link, a `can.Message`."""
        self.values: dict[str, Any] = {}
        """Raw values by record key: those that a test has set, and those written to the device."""
        self._random = np.random.default_rng()
        self.boot()

    def boot(self) -> None:
        """Take up the state that the device has after power-on. Called at the start, and for each reboot."""

    def receive(self, data: DataT) -> None:
        """Bytes as they come or, on a CAN link, a `can.Message`. Every device on the link hears them."""

    def tick(self) -> None:
        """Called about every 5 ms, for what the device does unasked."""

    def changed(self, record: Record[IoT]) -> None:
        """A test has set this record's entry in `values`."""

    def value(self, record: Record[IoT]) -> Any:
        """The raw value that is in `values`; else an output's `val`, or a number near an input's `normal`."""
        if record.key in self.values:
            return self.values[record.key]
        usual, sigma = normal(record.fields)
        value = scattered(record.fields, usual, 0 if record.fields.output else sigma, self._random)
        if curve := record.fields.curve:
            with suppress(Refused):
                return to_raw(curve, to_number(value))
            return curve.a + 1 / curve.b  # s = 1, which every law takes
        is_whole = record.fields.value_type.element.startswith("int") and not np.ndim(value)
        return int(value) if is_whole else value
