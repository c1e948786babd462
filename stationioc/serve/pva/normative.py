"""Channels as PVAccess normative types, laid out as QSRV lays them out."""

import math
from functools import cache

import numpy as np
from p4p import Type, Value
from p4p.nt import NTEnum, NTScalar

from stationioc.epics import FORMS, Status
from stationioc.errors import Refused
from stationioc.layout.values import INTEGER_RANGES
from stationioc.records.batch import Received, Sample
from stationioc.records.channel import Channel
from stationioc.serve.pva.text import mend_text
from stationioc.times import SECOND

CODES = {"string": "s", "float32": "f", "float64": "d", "int8": "b", "int16": "h", "int32": "i", "int64": "l"}
CODES |= {"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "L"}

# alarm.status tells only where an alarm came from; alarm.message has the record's status by name.
_SOURCES = (
    "NO_ALARM",
    "READ WRITE HIHI HIGH LOLO LOW STATE COS HWLIMIT",
    "COMM TIMEOUT UDF",
    "CALC SCAN LINK SOFT BAD_SUB",
    "DISABLE SIMM READ_ACCESS WRITE_ACCESS",
)
_ALARMS = {
    int(Status[name]): (source, name if source else "")
    for source, names in enumerate(_SOURCES)
    for name in names.split()
}


def status_from(source: int, message: str) -> int:
    """The record's status behind a PVAccess alarm. If the message does not name one, one of the same source."""
    if message in Status.__members__ or (message := message.removesuffix("_ALARM")) in Status.__members__:
        return int(Status[message])
    return int({0: Status.NO_ALARM, 1: Status.READ, 2: Status.COMM}.get(source, Status.SOFT))


@cache
def _type(code: str) -> Type:
    if code == "enum":
        return NTEnum.buildType(extra=[("display", ("S", None, [("description", "s")]))])
    numeric = not code.endswith("s")
    return NTScalar.buildType(code, display=True, control=numeric, valueAlarm=numeric, form=numeric)


class Normative:
    """Makes the values of one channel."""

    def __init__(self, channel: Channel, reused: dict[str, Value]) -> None:
        """`reused` has a `Value` for each type, since a new one costs more than its post."""
        self._channel = channel
        kind = channel.kind
        form = getattr(channel.table.fields[channel.row], "form", None)
        self._characters = bool(kind.capacity) and kind.element in ("int8", "uint8") and form == "String"
        self._path = "value.index" if kind.element == "enum" else "value"
        code = "s" if self._characters else ("a" if kind.capacity else "") + CODES.get(kind.element, "enum")
        self._type = _type(code)
        self._alarm = -1, -1
        self._is_real = code == "d"
        self._reused = reused[code] if code in reused else reused.setdefault(code, Value(self._type))
        self._numeric = code != "enum" and not code.endswith("s")

    def number(self, value: float, seconds: int, nanoseconds: int, severity: int, status: int) -> Value:
        """As `update`, but what it returns holds only until the next call for any channel."""
        number = value if self._is_real else int(value)
        if (severity, status) != self._alarm:
            return self.update(Sample(number, seconds * SECOND + nanoseconds, severity, status))
        update = self._reused
        update[self._path] = number
        update["timeStamp.secondsPastEpoch"] = seconds
        update["timeStamp.nanoseconds"] = nanoseconds
        return update

    def update(self, sample: Sample) -> Value:
        """It has the alarm only if that has changed."""
        update, value = Value(self._type), sample.value
        if not isinstance(value, np.ndarray):
            update[self._path] = value
        elif self._characters:
            update[self._path] = value.tobytes().partition(b"\0")[0].decode(errors="replace")
        else:
            update[self._path] = value.tolist() if value.dtype == object else value
        update["timeStamp.secondsPastEpoch"], update["timeStamp.nanoseconds"] = divmod(sample.time, SECOND)
        if (sample.severity, sample.status) != self._alarm:
            self._alarm = sample.severity, sample.status
            update["alarm.severity"] = sample.severity
            update["alarm.status"], update["alarm.message"] = _ALARMS[sample.status]
        return update

    def whole(self) -> Value:
        update = self.update(self._channel.read())
        update["timeStamp.userTag"] = 0
        return self.properties(update)

    def properties(self, update: Value | None = None) -> Value:
        update, metadata = Value(self._type) if update is None else update, self._channel.metadata()
        update["display.description"] = metadata.description
        if self._path == "value.index":
            update["value.choices"] = list(metadata.labels)
            return update
        update["display.units"] = metadata.units
        if self._numeric:
            update["display.precision"] = metadata.precision
            update["display.form"] = {"index": FORMS.index(metadata.form), "choices": list(FORMS)}
            for low, high, limits in (
                ("display.limitLow", "display.limitHigh", metadata.display),
                ("control.limitLow", "control.limitHigh", metadata.control),
                ("valueAlarm.lowAlarmLimit", "valueAlarm.highAlarmLimit", metadata.alarm),
                ("valueAlarm.lowWarningLimit", "valueAlarm.highWarningLimit", metadata.warning),
            ):
                update[low], update[high] = map(self._limit, limits)
        return update

    def _limit(self, limit: float) -> float:
        if (bounds := INTEGER_RANGES.get(self._channel.kind.element)) is None:
            return limit
        return 0 if math.isnan(limit) else int(min(max(limit, bounds[0]), bounds[1]))

    def put_value(self, put: Value) -> Received:
        """The value that a client has put. It cannot set the alarm, the time or the metadata. Raises `Refused`."""
        if not put.changed(self._path):
            raise Refused(f"only {self._path} can be put")
        try:
            value: Received | None = put[self._path]
        except UnicodeDecodeError:
            mend_text(put)
            value = put[self._path]
        return [] if value is None else value
