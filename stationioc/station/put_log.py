"""Who has put what: a line in the log, and the last few puts to each record for its page in the console."""

import logging
import time
from collections import OrderedDict, deque
from typing import NamedTuple

import numpy as np

from stationioc.cells import Json
from stationioc.serve.gate import Client
from stationioc.station.logs import is_heard

EACH, RECORDS = 10, 5000  # puts that are kept of a record, and records that have any

log = logging.getLogger("stationioc.station.puts")  # by which programs know the put log


class LoggedPut(NamedTuple):
    client: Client
    field: str
    old: object
    new: object
    now: object  # what the record took it as
    error: str | None

    @property
    def outcome(self) -> str:
        if self.error is not None:
            return f"failed: {self.error}"
        return "ok" if (taken := _brief(self.now)) == _brief(self.new) else f"ok, now {taken}"


class PutLog:
    def __init__(self) -> None:
        self._recent: OrderedDict[str, deque[tuple[float, str, Client, str, str, str]]] = OrderedDict()

    def add(self, record: str, put: LoggedPut) -> None:
        client, old, new, outcome = put.client, _brief(put.old), _brief(put.new), put.outcome
        if is_heard(log):
            who = f"{client.protocol} peer={client.address} user={client.user!r}"
            log.info("put %s pv=%s.%s old=%s new=%s %s", who, record, put.field, old, new, outcome)
        if record not in self._recent:
            self._recent[record] = deque(maxlen=EACH)
            if len(self._recent) > RECORDS:
                self._recent.popitem(last=False)
        self._recent.move_to_end(record)
        self._recent[record].appendleft((time.time(), put.field, client, old, new, outcome))

    def recent(self, record: str) -> list[Json]:
        """The newest first."""
        return [
            {"time": at, "field": field, "old": old, "new": new, "outcome": outcome}
            | {"user": client.user, "peer": client.address, "protocol": client.protocol}
            for at, field, client, old, new, outcome in self._recent.get(record, ())
        ]


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray | list):
        return f"[{','.join(map(str, value[:5]))}{f',... {len(value)} in all' if len(value) > 5 else ''}]"[:300]
    return repr(value)[:300]
