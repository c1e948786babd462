"""What every kind of link has: opening, closing and counting."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic

from typing_extensions import TypeVar

from stationioc.errors import reason
from stationioc.layout.links import LinkKeys

# What a link carries: bytes or, on a CAN link, a `can.Message`. Code that names neither is not checked.
DataT = TypeVar("DataT", default=Any)


class Wire(Generic[DataT]):
    def __init__(self, keys: LinkKeys) -> None:
        self.kind = keys.kind
        self.timeout = keys.timeout
        self.listeners: list[Callable[[DataT], None]] = []
        """Each is given what arrives unasked. A driver adds its own in `open`, and removes it in `close`."""
        self.shared: dict[str, object] = {}
        """For what the drivers on this link have in common. It is emptied when the link is opened."""
        self.keys = keys
        self.counts: Counter[str] = Counter()
        self.is_open = False
        self.error = ""

    def _open(self) -> None:
        raise NotImplementedError

    def _close(self) -> None:
        raise NotImplementedError

    def open(self) -> None:
        self.close()
        with self._guarded():
            self._open()
        self.is_open, self.error, self.shared = True, "", {}
        self.counts["opens"] += 1

    def close(self) -> None:
        self.is_open = False
        with suppress(Exception):  # it may be half open, or dead
            self._close()

    def begin(self) -> None:
        """Called before each transaction."""
        self._require_open()

    def end(self) -> None:
        """Called after each transaction that went well. It may yet fail it."""

    def _require_open(self) -> None:
        if not self.is_open:
            raise ConnectionError(self.error or f"{self.keys.target} is not open")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Whatever goes wrong in here is the loss of the link."""
        try:
            yield
        except Exception as error:
            self.is_open, self.error = False, f"{self.keys.target}: {reason(error)}"
            raise ConnectionError(self.error) from error
