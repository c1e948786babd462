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
"""What `write` returns if it has called `publish` for the record, or if the record should stay as it is."""


class Readings(NamedTuple):
    """Values with more to say about them. Each of the others is one number for all, or one for each value."""

    values: object
    times: ArrayLike | None = None
    """Unix nanoseconds; by default the moment of reading."""
    status: ArrayLike = 0
    """A `Status`, where a reading is in doubt."""
    severity: ArrayLike | None = None
    """A `Severity`; by default INVALID wherever there is a status."""


class Raw(int):
    """A reading that is a record's RVAL. Only a record of an EPICS database tells it from its value."""


@dataclass(frozen=True)
class Initial:
    """A first value for an input of an EPICS database, which takes it without being processed."""

    value: object


class Failure(StationError):
    """An exchange has failed with this status, and the device is not lost. An input can be given a value with it."""

    def __init__(self, message: str, status: Status, value: object = None) -> None:
        super().__init__(message)
        self.status = status
        self.value = value


class Reach(Protocol):
    def get(self, pv: str) -> tuple[PvValue, ValueType]: ...

    def put(self, pv: str, value: object, process: bool) -> None: ...

    def set_fields(self, pv: str, fields: Mapping[str, object], in_loop: bool = False) -> None: ...


class Remote(Protocol):
    """Another server's PV, from `Driver.monitor`."""

    name: str
    connected: bool
    error: str

    def put(self, value: object) -> Future[None]:
        """It ends once the put is complete and `on_reading` has had the outcome; or in `Refused` or `TimeoutError`."""

    def close(self) -> None: ...


class Transaction(NamedTuple):
    """One exchange with the device, for which the link is held."""

    records: Sequence[Record]
    read: Callable[[], object]
    """Returns a value for each record (a list or an array), or `Readings`; or None, if `publish` delivers them."""


class Driver(Generic[OptionsT, IoT, LinkT]):
    """Talks to one device. Locks, retries, timestamps, alarms and logging are done for it.

    `open`, `close`, `idle`, reads and writes are called with the link held, so never two at once. Raise `TimeoutError`
    when the device is silent, `ConnectionError` when it must be opened again, and anything else when only this value
    has failed.

    `Driver[MyOptions, MyIo]` sets `Options` and `Io`, and tells an editor the types of `options` and `record.io`.
    """

    Options: ClassVar[type[Model]] = Model
    """The device's keys in the file."""
    Io: ClassVar[type[Model]] = Model
    """A record's `io`."""
    scan: ClassVar[str] = "slow"
    """The poller of an input that names none. With "I/O Intr", values come only from `publish`."""
    links: ClassVar[tuple[str, ...]] = ()
    """The kinds of link that it can use, of serial, tcp, udp, can and none. If empty, it needs no link."""
    interval: float | None = None
    """For integration: the seconds that each reading covers, if the device sets that and not the poller."""

    least_put_timeout = 0.0
    """What its slowest exchange may need. It counts where the file gives the device no `put_timeout`."""
    reload_key: object = None
    """What `prepare` has taken from elsewhere than the options. A reload that finds it changed replaces the driver."""

    link: LinkT = None  # type: ignore[assignment]
    """The device's link, open whenever the driver is. It is None during `prepare`."""
    linked = False
    """Whether the file gives it one."""
    defaults: Definitions
    """What `default_records` has returned."""
    succeeded = False
    """Whether the `close` under way is for a driver that will `resume` from this one."""
    options: OptionsT
    records: Sequence[Record[IoT]]
    _reach: Reach
    _monitor: Callable[..., Remote]
    stopping: threading.Event
    """Set when `run` should return."""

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
        """Records that every such device has, written as in a file. Their `io` is None, and they are not polled."""
        return {}

    @classmethod
    def default_records(cls, options: OptionsT, prefix: str) -> Definitions:
        """Records that follow from the options, written as in a file, whose own keys are laid over them.

        A key such as `motor.RBV` is served as that field. It is called again only if the options or `prefix` change.
        """
        return {}

    @classmethod
    def _has_defaults(cls) -> bool:
        return inspect.getattr_static(cls, "default_records") is not vars(Driver)["default_records"]

    def prepare(self) -> None:
        """Check the options and records against each other, and set up. `check` runs it too: touch no hardware."""

    def check_pv_names(self, find: Callable[[str, Record], Record | None]) -> None:
        """After `prepare`, once all the IOC's records exist. `find` gives the one that a record means by a name."""

    @classmethod
    def check_own_file(cls, path: Path) -> list[str]:
        """For `stationioc check` of a file in the driver's own language: what it defines. Raises `StationError`."""
        raise NotImplementedError

    def resume(self, previous: Self) -> None:
        """After a reload that changed only the device's records, take over any state from the driver before."""

    def open(self) -> None:
        """Connect and initialise. Called before the first exchange, and again after the device was lost."""

    def close(self) -> None:
        """Undo `open`."""

    def read(self, record: Record[IoT]) -> object:
        """The record's value, or None if the device has none."""
        raise NotImplementedError("the driver cannot read")

    def transactions(self, records: Sequence[Record[IoT]]) -> Iterable[Transaction]:
        """How to read these records, which share a poller. By default, one `read` for each."""
        return [Transaction([record], partial(self._read_one, record)) for record in records]

    def getter(self, record: Record[IoT]) -> Callable[[], object] | None:
        """What to call, with the link held, before a Channel Access get of the record is answered; by default nothing.

        That function calls `publish`. Like `write`, it may return a `Future`.
        """
        return None

    def reads_back(self, record: Record[IoT]) -> bool:
        """Whether an output can be read. If so it starts from the hardware's value, unless its file says otherwise."""
        return False

    def write(self, record: Record[IoT], value: Any) -> object:
        """Set an output. Return once the device has answered: the value it took, or None for the one given.

        Raise `Refused` for a value that was not sent, or that the device turned down; that raises no alarm.
        For an action that takes long, return a `concurrent.futures.Future` of that, which frees the link meanwhile.
        """
        raise NotImplementedError("the driver cannot write")

    def send(self, text: str, reply: str | None) -> None:
        """For a sequence's `send`: pass the text on. With `reply`, raise unless the answer starts with that."""
        raise NotImplementedError("the driver takes no strings")

    def idle(self) -> None:
        """Called about every 50 ms, for upkeep such as watching a heartbeat. If it raises, the device is lost."""

    def run(self) -> None:
        """For a device that speaks unasked: `publish` from here, a thread of its own, until `stopping` is set."""

    def publish(self, records: Sequence[Record], values: object) -> None:
        """Deliver a value for each record, or `Readings`, from any thread. A record may appear more than once."""
        self._publish(records, values)

    def get(self, pv: str) -> PvValue:
        """A field of any record of this IOC, by its whole name; a state as its number. Raises `Refused`."""
        return self._reach.get(pv)[0]

    def kind_of(self, pv: str) -> ValueType:
        return self._reach.get(pv)[1]

    def put(self, pv: str, value: object, process: bool = True) -> None:
        """Set one, as a client would, without waiting for what that sets off. Raises `Refused`.

        With `process` false nothing is set off. Like `get`, it is for the driver's own threads, and not for `prepare`.
        """
        self._reach.put(pv, value, process)

    def set_fields(self, record: Record[IoT], **fields: object) -> None:
        """Change the units, limits or labels of one of its own records. Unlike a `put`, this outlasts a reload."""
        self._reach.set_fields(record.name, fields)
        self._fields_set[record.name] = {**self._fields_set.get(record.name, {}), **fields}

    def monitor(
        self,
        pv: str,
        on_reading: Callable[[Readings], None],
        on_metadata: Callable[[Mapping[str, object]], None] = lambda metadata: None,
    ) -> Remote:
        """Subscribe to another server's PV, with the IOC's own client; from `open`, and close it in `close`.

        `on_reading` gets each sample, fit for `publish`, and a COMM alarm when the PV is lost. Both functions are
        called in other threads, and must not wait: they may `publish`, but not `get` or `put`.
        """
        return self._monitor(pv, on_reading, on_metadata)

    def found(
        self,
        records: Mapping[str, object] | None = None,
        devices: Mapping[str, object] | None = None,
        links: Mapping[str, object] | None = None,
    ) -> None:
        """Have the IOC add what the hardware turned out to have, written as in a file; from any thread.

        Records are this device's own, and bring a new driver in this one's place. What was found before stays.
        """
        parts = {"records": records or {}, "devices": devices or {}, "links": links or {}}
        self._found(json.loads(json.dumps(parts, default=str)))

    def refuse(self, message: str, record: Record | None = None, key: str | None = None) -> None:
        """From `prepare`, report a fault at a key of a record's `io` or, with no record, of the options."""
        self._refuse(message, record, key)

    def warn(self, message: str, record: Record | None = None, key: str | None = None) -> None:
        """The same, for what is valid but hardly meant."""
        self._warn(message, record, key)

    def _defines(self, *methods: str) -> bool:
        return any(getattr(type(self), method) is not getattr(Driver, method) for method in methods)

    def _read_one(self, record: Record[IoT]) -> object:
        return of_one(self.read(record))


def of_one(result: object) -> object:
    """What was returned for one record, as if for a list of them."""
    return result._replace(values=[result.values]) if isinstance(result, Readings) else [result]
