"""One client's monitors, in columns, so that a batch of events becomes its messages in a few array operations."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Protocol

import numpy as np

from stationioc.layout.values import Array
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.columns import Growing
from stationioc.serve.ca import dbr
from stationioc.serve.ca.messages import NORMAL, Command

ONE_BY_ONE = 0  # in place of a DBR type (that of a string), for monitors that are not encoded in columns


class Subscriber(Protocol):
    """What the server needs of a monitor's circuit."""

    monitors: "Monitors"

    def post(self, monitor: "Monitor", sample: Sample | None, mask: int | None) -> None: ...


class Monitor:
    __slots__ = ("channel", "circuit", "count", "id", "mask", "sid", "slot", "type")

    def __init__(
        self, circuit: Subscriber, channel: Channel, sid: int, id: int, dbr_type: int, count: int, mask: int
    ) -> None:
        self.circuit = circuit
        self.channel = channel
        self.sid = sid
        self.id = id
        self.type = dbr_type
        self.count = count
        self.mask = mask
        self.slot = 0


class Monitors(Growing):
    row: Array
    mask: Array  # 0 in a free slot, and for a field other than VAL
    id: Array
    type: Array
    behind: Array  # it has missed an event, and is owed the present value

    def __init__(self) -> None:
        super().__init__(
            row=(np.intp, 0), mask=(np.uint8, 0), id=(np.uint32, 0), type=(np.uint8, ONE_BY_ONE), behind=(bool, False)
        )
        self.by_id: dict[int, Monitor] = {}
        self.by_slot: list[Monitor | None] = []
        self._free: list[int] = []
        self._types: Counter[int] = Counter()

    def add(self, monitor: Monitor) -> None:
        if not self._free:
            self._free.append(len(self.by_slot))
            self.by_slot.append(None)
            if len(self.by_slot) > self.size:
                self.grow(max(16, self.size * 3 // 2))
        slot = monitor.slot = self._free.pop()
        self.by_slot[slot] = self.by_id[monitor.id] = monitor
        in_columns = monitor.type % 7 != dbr.STRING and monitor.type // 7 <= dbr.TIME
        in_columns &= monitor.channel.unfiltered is monitor.channel
        self.row[slot], self.id[slot] = monitor.channel.row, monitor.id
        self.mask[slot] = 0 if monitor.channel.about else monitor.mask & 0xFF
        self.type[slot] = monitor.type if in_columns else ONE_BY_ONE
        self._types[self.type.item(slot)] += 1

    def remove(self, monitor: Monitor) -> None:
        del self.by_id[monitor.id]
        self.by_slot[monitor.slot] = None
        self.mask[monitor.slot] = self.behind[monitor.slot] = 0
        self._types[self.type.item(monitor.slot)] -= 1
        self._free.append(monitor.slot)

    def match(self, positions: Array, masks: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each DBR type, the slots that are due an event, and the position of that event.

        `positions` gives each row's place in the events; `masks` has a last entry of 0, for rows that have none.
        """
        at = positions[self.row]
        slots = np.flatnonzero(masks[at] & self.mask)
        types = [dbr_type for dbr_type, count in self._types.items() if count]
        for dbr_type in types if len(slots) else ():
            chosen = slots if len(types) == 1 else slots[self.type[slots] == dbr_type]
            if len(chosen):
                yield dbr_type, chosen, at[chosen]


@cache
def _template(dbr_type: int) -> Array:
    family, base = divmod(dbr_type, 7)
    size = -(-dbr.payload_size(dbr_type, 1) // 8) * 8
    fields = {"command": (">u2", 0), "size": (">u2", 2), "type": (">u2", 4), "count": (">u2", 6)}
    fields |= {
        "outcome": (">u4", 8),
        "id": (">u4", 12),
        "value": (dbr.ELEMENTS[base].str, 16 + dbr.value_offset(dbr_type)),
    }
    if family >= dbr.STS:
        fields |= {"status": (">u2", 16), "severity": (">u2", 18)}
    if family == dbr.TIME:
        fields |= {"seconds": (">u4", 20), "nanoseconds": (">u4", 24)}
    formats, offsets = zip(*fields.values(), strict=True)
    template = np.zeros(
        1, np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": 16 + size})
    )
    for name, value in (("command", Command.EVENT_ADD), ("size", size), ("type", dbr_type), ("count", 1)):
        template[name] = value
    template["outcome"] = NORMAL
    return template


def encode_events(dbr_type: int, events: Events) -> Array:
    """A message for each event, lacking only the monitor's id."""
    family, base = divmod(dbr_type, 7)
    template = _template(dbr_type)
    messages = np.frombuffer(bytearray(template.view(np.uint8).data) * len(events.rows), template.dtype)
    messages["value"] = dbr.cast(events.values, base)
    if family >= dbr.STS:
        messages["status"], messages["severity"] = events.status, events.severity
    if family == dbr.TIME:
        messages["seconds"], messages["nanoseconds"] = dbr.stamps(events.times)
    return messages


def address(messages: Array, positions: Array, ids: Array) -> bytes:
    """The chosen messages, for these monitors."""
    # As whole words, since numpy would copy a structure field by field and leave its padding unset.
    words = messages.view(">u4").reshape(len(messages), -1).take(positions, axis=0)
    words[:, 3] = ids
    return words.tobytes()
