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
    """The base class of a simulated device, which answers the real driver at the far end of its link.

    It is made from the same options and records as the driver. Its methods are called in one thread, and must not wait.
    Faults, such as a cut link, are added for it.

    Deriving from `Simulator[MyOptions, MyIo, bytes]` tells an editor the types of `options`, `record.io` and what the
    link carries.
    """

    def __init__(self, options: OptionsT, records: Sequence[Record[IoT]], send: Callable[[DataT], None]) -> None:
        self.options = options
        """The device's options from the file."""
        self.records = records
        """The device's records."""
        self.send = send
        """Call this to send bytes to the driver or, on a CAN link, a `can.Message`."""
        self.values: dict[str, Any] = {}
        """Raw values by the record's key. It holds those that a test has set, and those written to the device."""
        self._random = np.random.default_rng()
        self.boot()

    def boot(self) -> None:
        """Take up the state that the device has after power-on. It is called at the start, and for each reboot."""

    def receive(self, data: DataT) -> None:
        """Handle bytes as they come or, on a CAN link, a `can.Message`. Every device on the link hears them."""

    def tick(self) -> None:
        """Do what the device does unasked. It is called about every 5 ms."""

    def changed(self, record: Record[IoT]) -> None:
        """React to a test having set this record's entry in `values`."""

    def value(self, record: Record[IoT]) -> Any:
        """Return the record's raw value from `values`. If it has none there, make one up.

        That is the raw number for an output's `val`, or for a value near an input's `normal`.
        """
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
