"""What the author of a driver works with."""

import inspect
import json
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, get_args

from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from stationioc.epics import IO_INTR, PASSIVE, Status
from stationioc.errors import StationError
from stationioc.layout.definitions import Definitions
from stationioc.layout.findings import Found
from stationioc.layout.record import IoT, Record
from stationioc.layout.values import PvValue, ValueType
from stationioc.yamlfile.model import Model

# A driver that names no types is not checked.
OptionsT = TypeVar("OptionsT", default=Any)
LinkT = TypeVar("LinkT", default=Any)

PUBLISHED = object()
"""Return this from `write` if you have called `publish` for the record, or if the record should stay as it is."""


class Readings(NamedTuple):
    """Values together with their timestamps or alarms. A driver can give these wherever it gives values.

    `times`, `status` and `severity` are each either one number for all the values, or one for each.
    """

    values: object
    """The values, one for each record. From `Driver.read` it is the one value."""
    times: ArrayLike | None = None
    """The timestamps, in Unix nanoseconds. By default they are the moment of reading."""
    status: ArrayLike = 0
    """A `Status` for a reading that is in doubt, and 0 for a good one."""
    severity: ArrayLike | None = None
    """The `Severity` of the alarm. By default it is INVALID wherever there is a status."""


class Raw(int):
    """Marks an integer as a raw reading. A record of an EPICS database puts it in RVAL and converts it.

    Any other record takes it as a plain integer.
    """


@dataclass(frozen=True)
class Initial:
    """A first value for an input of an EPICS database, which takes it without being processed."""

    value: object


class Failure(StationError):
    """Raise this to say that one value has failed with this alarm status, and that the device is not lost.

    An input takes `value` together with the alarm, if it is given.
    """

    def __init__(self, message: str, status: Status, value: object = None) -> None:
        super().__init__(message)
        self.status = status
        """The status of the alarm."""
        self.value = value
        """The value that an input takes, or None."""


class Reach(Protocol):
    def get(self, pv: str) -> tuple[PvValue, ValueType]: ...

    def put(self, pv: str, value: object, process: bool) -> None: ...

    def set_fields(self, pv: str, fields: Mapping[str, object], in_loop: bool = False) -> None: ...


class Remote(Protocol):
    """A subscription to another server's PV. `Driver.monitor` returns it."""

    name: str
    """The PV's name."""
    connected: bool
    """Whether the PV is connected now."""
    error: str
    """Why the PV is not monitored, such as its being a record of this IOC. It is empty otherwise."""

    def put(self, value: object) -> Future[None]:
        """Write to the PV. The future ends once the put is complete and `on_reading` has had the outcome.

        If the put fails, the future ends in `Refused` or `TimeoutError`.
        """

    def close(self) -> None:
        """End the subscription."""


class Transaction(NamedTuple):
    """One exchange with the device, which reads several records while the link is held."""

    records: Sequence[Record]
    """The records that the exchange reads."""
    read: Callable[[], object]
    """The function that makes the exchange. It returns a list or an array with a value for each record, or `Readings`.
    It returns None if it has delivered the values with `publish`.
    """


class Driver(Generic[OptionsT, IoT, LinkT]):
    """The base class of a driver, which talks to one device. Locks, retries, timestamps and alarms are done for it.

    `open`, `close`, `idle`, reads and writes are called with the link held, so never two at once. Raise `TimeoutError`
    when the device is silent, `ConnectionError` when it must be opened again, and anything else when only this value
    has failed.

    The IOC makes the instance, so set up in `prepare` and not in `__init__`. Deriving from `Driver[MyOptions, MyIo]`
    sets `Options` and `Io`, and tells an editor the types of `options` and `record.io`.
    """

    Options: ClassVar[type[Model]] = Model
    """Set this to the `Model` of the driver's options, which are keys of the device in the file."""
    Io: ClassVar[type[Model]] = Model
    """Set this to the `Model` of a record's `io`."""
    scan: ClassVar[str] = "slow"
    """The poller for inputs that name none, by default `slow`. With `I/O Intr`, values come only from `publish`."""
    links: ClassVar[tuple[str, ...]] = ()
    """The kinds of link that the driver can use, out of `serial`, `tcp`, `udp`, `can` and `none`. Leave it empty if the
    driver needs no link.
    """
    interval: float | None = None
    """The seconds that each reading covers, for a device that sets this itself. Integration uses it."""

    least_put_timeout = 0.0
    """The seconds that the slowest exchange may need. A put may take this long, unless the file sets `put_timeout`."""
    reload_key: object = None
    """Set this in `prepare` to whatever the driver has read from outside its options, such as the text of a file. A
    reload that finds it changed replaces the driver.
    """

    link: LinkT = None  # type: ignore[assignment]
    """The device's link, which is open whenever the driver is. It is None during `prepare`."""
    linked = False
    """Whether the file gives the device a link."""
    defaults: Definitions
    """What `default_records` has returned."""
    succeeded = False
    """It is true during `close` if a new driver is about to take over from this one, with `resume`."""
    options: OptionsT
    """The device's options from the file, as an instance of `Options`."""
    records: Sequence[Record[IoT]]
    """The records that the driver reads and writes."""
    _reach: Reach
    _monitor: Callable[..., Remote]
    stopping: threading.Event
    """An event that is set when `run` should return."""

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        for base in vars(cls).get("__orig_bases__", ()):
            for name, model in zip(("Options", "Io"), get_args(base), strict=False):
                if isinstance(model, type) and issubclass(model, Model) and name not in vars(cls):
                    setattr(cls, name, model)

    def __init__(self, options: OptionsT, records: Sequence[Record[IoT]], refuse: Callable[..., None]) -> None:
        self.options = options
        self.records = records
        self.stopping = threading.Event()
        self._refuse = refuse
        self._warn: Callable[[str, Record | None, str | None], None] = lambda message, record, key: None
        self._fields_set: dict[str, Mapping[str, object]] = {}  # by PV: what `set_fields` has set
        self._publish: Callable[[Sequence[Record], object], None] = lambda records, values: None
        self._found: Callable[[Found], None] = lambda findings: None
        reads, writes = self._defines("read", "transactions"), self._defines("write")
        for record in records:
            if not reads and record.scan not in (PASSIVE, IO_INTR):
                self.refuse(f"the record is polled, but {type(self).__name__} has no `read`", record)
            if not writes and record.fields.output:
                self.refuse(f"the record is an output, but {type(self).__name__} has no `write`", record)

    @classmethod
    def own_records(cls, options: OptionsT) -> Definitions:
        """Return the records that every such device has, written as in a file.

        Their `io` is None and they are not polled, so give them their values with `publish`.
        """
        return {}

    @classmethod
    def default_records(cls, options: OptionsT, prefix: str) -> Definitions:
        """Return records that follow from the options, written as in a file. The file can change their keys.

        A name such as `motor.RBV` is served as that field. It is called again only if the options or `prefix` change.
        """
        return {}

    @classmethod
    def _has_defaults(cls) -> bool:
        return inspect.getattr_static(cls, "default_records") is not vars(Driver)["default_records"]

    def prepare(self) -> None:
        """Check the options and the records, and set up. `stationioc check` calls it too, so touch no hardware."""

    def check_pv_names(self, find: Callable[[str, Record], Record | None]) -> None:
        """Check any names of other records that the driver uses. It is called once all the IOC's records exist.

        `find(name, record)` returns the record that `name` stands for when `record` uses it, or None.
        """

    @classmethod
    def check_own_file(cls, path: Path) -> list[str]:
        """Check a file in the driver's own language, and return the names that it defines or raise `StationError`.

        `stationioc check` calls this for the protocol files of the `stream` driver.
        """
        raise NotImplementedError

    def resume(self, previous: Self) -> None:
        """Take over any state from the previous driver, after a reload that changed only the device's records."""

    def open(self) -> None:
        """Connect and initialise. It is called before the first exchange, and again after the device was lost."""

    def close(self) -> None:
        """Undo what `open` has done."""

    def read(self, record: Record[IoT]) -> object:
        """Read one record from the device. Return its value, or None if the device has none."""
        raise NotImplementedError("the driver cannot read")

    def transactions(self, records: Sequence[Record[IoT]]) -> Iterable[Transaction]:
        """Return the exchanges that read these records, which share a poller. By default each record gets a `read`."""
        return [Transaction([record], partial(self._read_one, record)) for record in records]

    def getter(self, record: Record[IoT]) -> Callable[[], object] | None:
        """Return a function to call before each Channel Access get of the record is answered, or None.

        The function is called with the link held, and delivers the value with `publish`. Like `write`, it may return a
        `Future`.
        """
        return None

    def reads_back(self, record: Record[IoT]) -> bool:
        """Return whether an output can be read. If so, it starts from the hardware's value by default."""
        return False

    def write(self, record: Record[IoT], value: Any) -> object:
        """Set an output. Once the device has answered, return the value that it took, or None if it took this one.

        Raise `Refused` for a value that was not sent, or that the device turned down. The put then fails with no alarm.
        For an action that takes long, return a `concurrent.futures.Future` of the result, which frees the link
        meanwhile.
        """
        raise NotImplementedError("the driver cannot write")

    def send(self, text: str, reply: str | None) -> None:
        """Send the text of a sequence's `send` step. If `reply` is given, raise unless the answer starts with it."""
        raise NotImplementedError("the driver takes no strings")

    def idle(self) -> None:
        """Do upkeep, such as watching a heartbeat. It is called about every 50 ms. If it raises, the device is lost."""

    def run(self) -> None:
        """Listen to a device that speaks unasked, and `publish` its values until `stopping` is set.

        It runs in a thread of its own.
        """

    def publish(self, records: Sequence[Record], values: object) -> None:
        """Deliver a value for each record, or `Readings`. Any thread may call it, and a record may appear twice."""
        self._publish(records, values)

    def get(self, pv: str) -> PvValue:
        """Return the value of any record or field of this IOC, by its whole name. A state is given as its number.

        Raises `Refused` if the IOC has no such PV.
        """
        return self._reach.get(pv)[0]

    def kind_of(self, pv: str) -> ValueType:
        """Return the type of a PV of this IOC: its `element` type, an array's `capacity` and a state's `labels`."""
        return self._reach.get(pv)[1]

    def put(self, pv: str, value: object, process: bool = True) -> None:
        """Write to any record or field of this IOC, as a client would, without waiting for what that sets off.

        With `process=False` nothing is set off. Raises `Refused` if the PV cannot take the value. Call it, like `get`,
        from the driver's own threads and not from `prepare`.
        """
        self._reach.put(pv, value, process)

    def set_fields(self, record: Record[IoT], **fields: object) -> None:
        """Change the units, limits or labels of one of the driver's records. Unlike a `put`, this outlasts a reload."""
        self._reach.set_fields(record.name, fields)
        self._fields_set[record.name] = {**self._fields_set.get(record.name, {}), **fields}

    def monitor(
        self,
        pv: str,
        on_reading: Callable[[Readings], None],
        on_metadata: Callable[[Mapping[str, object]], None] = lambda metadata: None,
    ) -> Remote:
        """Subscribe to another server's PV with the IOC's own client. Call it in `open`, and close it in `close`.

        `on_reading` gets each sample, ready for `publish`, and a COMM alarm when the PV is lost. `on_metadata` gets its
        units, limits and labels. Both are called in other threads and must not wait: they may call `publish`, but not
        `get` or `put`.
        """
        return self._monitor(pv, on_reading, on_metadata)

    def found(
        self,
        records: Mapping[str, object] | None = None,
        devices: Mapping[str, object] | None = None,
        links: Mapping[str, object] | None = None,
    ) -> None:
        """Add records, devices or links that the hardware turned out to have, written as in a file.

        Any thread may call it. The records join this device, and a new driver then takes this one's place. What was
        found before stays.
        """
        parts = {"records": records or {}, "devices": devices or {}, "links": links or {}}
        self._found(json.loads(json.dumps(parts, default=str)))

    def refuse(self, message: str, record: Record | None = None, key: str | None = None) -> None:
        """Report a fault in the file, from `prepare`. The file is then refused, with the line of the fault.

        `key` names a key of the record's `io` or, with no record, one of the options.
        """
        self._refuse(message, record, key)

    def warn(self, message: str, record: Record | None = None, key: str | None = None) -> None:
        """Like `refuse`, but only warn. Use it for what is valid and yet probably a mistake."""
        self._warn(message, record, key)

    def _defines(self, *methods: str) -> bool:
        return any(getattr(type(self), method) is not getattr(Driver, method) for method in methods)

    def _read_one(self, record: Record[IoT]) -> object:
        return of_one(self.read(record))


def of_one(result: object) -> object:
    """What was returned for one record, as if for a list of them."""
    return result._replace(values=[result.values]) if isinstance(result, Readings) else [result]
