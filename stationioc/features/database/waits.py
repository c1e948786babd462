"""A record's wait for the completion of a put that it has made. Every such wait ends."""

import asyncio

from stationioc.errors import Refused
from stationioc.features.database.ends import MonitoredEnd
from stationioc.features.database.model import Linked
from stationioc.features.database.record import F
from stationioc.features.database.remote_end import LONGEST_PUT, RemoteEnd
from stationioc.features.database.support import Support
from stationioc.layout.values import PvValue
from stationioc.records.processor import Put
from stationioc.serve.gate import Done

NO_WAIT, WAIT = "NoWait", "Wait"


class AwaitedPut:
    """A `Done` that knows who waits for it, and is passed on once at most."""

    def __init__(self, waiter: "WaitingSupport[Linked]", done: Done) -> None:
        self.waiter = waiter
        self.is_open = True
        self._done = done
        self._timer = asyncio.get_running_loop().call_later(LONGEST_PUT, self, f"no completion in {LONGEST_PUT:g} s")

    def __call__(self, error: str | None) -> None:
        if self.is_open:
            self.abandon()
            self._done(error)

    def abandon(self) -> None:
        self.is_open = False
        self._timer.cancel()


class WaitingSupport(Support[F]):
    def can_wait_for(self, key: str) -> bool:
        """As in synApps, a link to a record of this IOC must say CA."""
        return isinstance(self.links.get(key), MonitoredEnd | RemoteEnd)

    def put_and_await(self, key: str, value: PvValue, done: Done) -> AwaitedPut:
        awaited = AwaitedPut(self, done)
        try:
            self.links[key].put_and_tell(value, awaited)
        except Refused as error:
            awaited(str(error))
        return awaited

    def waits_its_turn(self, name: str) -> bool:
        """Only if it would process the record, so that ABORT acts at once."""
        about = self.about(name)
        return name == "PROC" or (about.processes if about else name == "VAL" and self.val_processes)

    def take_put(self, put: Put, done: Done) -> None:
        if isinstance(done, AwaitedPut) and self.pact and self.waits_its_turn(put.name) and self._awaits(done.waiter):
            raise Refused("the put would wait for itself")
        super().take_put(put, done)

    def _awaits(self, record: "WaitingSupport[Linked]") -> bool:
        """Whether this record is that one, or cannot finish before it does."""
        found = [record]
        for each in found:
            dones = [held.done for held in each.completions] + [done for _, done in each._waiting_puts or ()]
            found += {done.waiter for done in dones if isinstance(done, AwaitedPut) and done.is_open} - {*found}
        return self in found
