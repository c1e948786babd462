"""Joining records by their links, and telling the links that listen what has happened."""

from functools import partial

import numpy as np

from stationioc.clients.sink import Watch
from stationioc.features.database.dbf import Mark
from stationioc.features.database.ends import LocalEnd, MonitoredEnd
from stationioc.features.database.links import EACH, RecordLink
from stationioc.features.database.model import Linked
from stationioc.features.database.ports import LinkEnd
from stationioc.features.database.remote_end import RemoteEnd
from stationioc.features.database.support import Support
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import VAL
from stationioc.station.service import Host

Wire = tuple[
    RecordLink, int | None, Support[Linked] | None
]  # a link, with the row and the support that it led to when it was made


class Wiring:
    def __init__(self, host: Host, supports: dict[int, Support[Linked]]) -> None:
        self._host = host
        self._supports = supports
        self._wires: dict[int, dict[str, Wire]] = {}
        self._listening: dict[int, list[MonitoredEnd]] = {}
        self._watches: dict[str, tuple[Watch, list[RemoteEnd]]] = {}

    @property
    def unconnected(self) -> list[str]:
        return [watch.name for watch, _ in self._watches.values() if not watch.connected]

    def join(self, support: Support[Linked], links: dict[str, RecordLink]) -> list[RecordLink]:
        """A link that a reload has not changed stays as it is. Returns those that are new."""
        rows, before, ends = self._host.table.rows, self._wires.get(support.row, {}), support.links
        targets = {key: rows[link.record] if link.is_local else None for key, link in links.items()}
        wires = {key: (links[key], row, self._supports.get(-1 if row is None else row)) for key, row in targets.items()}
        new = [key for key in wires if wires[key] != before.get(key)]
        support.links = {key: self._end(support, key, links[key]) if key in new else ends.pop(key) for key in wires}
        for end in ends.values():
            end.close()
        support.texts = {key.upper(): _text(link, support.directions[key]) for key, link in links.items()}
        self._wires[support.row] = wires
        if bool(self._listening) != (self in (listeners := self._host.table.listeners)):
            (listeners.append if self._listening else listeners.remove)(self)
        return [links[key] for key in new]

    def inputs(self, support: Support[Linked]) -> list[int]:
        """The rows that INPA to INPU read."""
        return [row for key, (_, row, _) in self._wires[support.row].items() if key[:3] == "inp" and row is not None]

    def forget(self, row: int) -> None:
        self._wires.pop(row, None)

    def _end(self, origin: Support[Linked], key: str, link: RecordLink) -> LinkEnd:
        host = self._host
        if not link.is_local or not (channel := Channel.find(host.table, link.pv)):
            name = f"{link.protocol or 'ca'}://{link.pv}"
            if name not in self._watches:
                ends: list[RemoteEnd] = []
                self._watches[name] = host.clients.watch(name, partial(_tell, ends)), ends
            watch, ends = self._watches[name]
            ends.append(remote := RemoteEnd(host, origin, link, watch, partial(self._leave, name)))
            remote.heard()
            return remote
        target = self._supports.get(channel.row)
        channel = channel if origin.directions[key] is Mark.IN else channel.unfiltered
        if not link.protocol and link.process not in ("CP", "CPP", EACH):
            return LocalEnd(host, origin, link, channel, target)
        (monitored := MonitoredEnd(host, origin, link, channel, target)).listen(self._listening)
        return monitored

    def _leave(self, name: str, end: RemoteEnd) -> None:
        watch, ends = self._watches[name]
        ends.remove(end)
        if not ends:
            del self._watches[name]
            self._host.clients.drop(watch)

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        for end in self._listening.get(row, ()):
            end.heard(field, mask)

    def post_many(self, events: Events) -> None:
        heard = np.isin(events.rows, list(self._listening))
        for row, mask in zip(events.rows[heard].tolist(), events.masks[heard].tolist(), strict=True):
            self.post(row, VAL, mask, None)

    def post_properties(self, row: int) -> None:
        pass

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        pass


def _tell(ends: list[RemoteEnd], watch: Watch) -> None:
    for end in ends:
        end.heard()


def _text(link: RecordLink, direction: Mark) -> str:
    """As base shows it."""
    protocol = link.protocol.upper()
    if direction is Mark.FORWARD:
        return f"{link.written} {protocol}".strip()
    process = "CP" if link.process == EACH else link.process
    return " ".join(
        filter(
            None,
            (
                link.written,
                process or protocol or "NPP",
                link.severity or "NMS",
                protocol * (bool(process) and protocol == "PVA"),
            ),
        )
    )
