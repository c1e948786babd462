"""What a server needs from the IOC, beyond reading the table."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from stationioc.records.channel import Channel

Done = Callable[[str | None], None]  # called once: with None, or with why the put failed


class Client(NamedTuple):
    address: str
    user: str  # as the client claims
    protocol: str
    host: str = ""  # as the client claims


class Gate(Protocol):
    def may_write(self, channel: Channel, client: Client) -> bool: ...

    def put(
        self,
        channel: Channel,
        value: object,
        client: Client,
        done: Done,
        wait: bool = True,
        process: bool | None = None,
    ) -> None:
        """With `wait`, it is done only when the records that its links lead to are. `process` overrules the field."""

    def refresh(self, channel: Channel, done: Done) -> bool:
        """Whether a get must wait for `done`, as the record's driver acts on it."""

    def refuse(self, channel: Channel, client: Client, why: str, done: Done) -> None:
        """Log a put that could not even be read, and fail it."""
