"""Storing one IOC's journal exactly once, whether its batches come by the feed or by hand."""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from uuid import uuid4

import pyarrow as pa

from stationioc.archive.collect.cursor import Cursor, Span
from stationioc.archive.collect.feed_rows import Decoded, Decoder
from stationioc.archive.collect.leads import Leads
from stationioc.archive.store import samples
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.interface import Store
from stationioc.batchlog import Frame
from stationioc.epics import Status
from stationioc.errors import reason
from stationioc.features.journal.reader import END, Ask, Lot
from stationioc.times import EARLIEST, LATEST


class Ledger:
    """For one thread at a time. A method that raises has changed nothing."""

    def __init__(self, store: Store, prefix: str, group: str, report: Callable[[str], None]) -> None:
        self.prefix = prefix
        self.group = group
        self.listed: Collection[str] = ()  # PVs that are archived by name, and so not from the journal
        self.window = (EARLIEST, LATEST)
        self.counts: Counter[str] = Counter()
        self.cursor = Cursor(store.state(f"feed {prefix}"))
        self.decoder: Decoder | None = None
        self.names: set[str] = set()  # of the PVs that the IOC has now
        self._store = store
        self._leads = store.state(f"leads {prefix}") or {}
        self._adopted = store.state(f"adopted {prefix}")
        self._report = report
        self._enrolled: object = None
        self._named: object = None

    def take(self, ask: Ask, lot: Lot, live: str | None, settle: bool = True) -> pa.Table:
        """Store what was asked for, and return it. That must lie within one of the cursor's holes, or outside all.

        With `settle`, what is not in the lot is lost for good.
        """
        cursor, flush, counts = Cursor(self.cursor.state(None)), Flush(), Counter[str]()
        decoder, batches, refused = self._decode(lot, ask.snapshot)
        leads = Leads(self._leads)
        for frame in lot.frames:
            leads.note(frame.time, batches[frame.number].ahead if frame.number in batches else {})
        enrolled = (decoder and decoder.data, self.group, self.listed)
        without = [name for name in decoder.names if name in self.listed] if decoder and self.listed else []
        tables = [decoder.table(list(batches.values()), without)] if decoder and batches else []
        if decoder and enrolled != self._enrolled:
            self._enrol(decoder, flush, set(without))
        flush.metadata += [entry for batch in batches.values() for entry in batch.described if entry[0] not in without]
        if ask.snapshot:
            rest = [number for number in cursor.awaited.get(ask.run, ()) if number > max(lot.covered, ask.first)]
            carry_on = not batches and lot.covered < END
            cursor.awaited[ask.run] = sorted({*rest, *[max(lot.covered + 1, ask.first)] * carry_on})
        else:
            whole = [frame for frame in lot.frames if frame.number not in refused]
            for span in _spans(ask.first, lot.covered, whole, decoder.names_digest if decoder else ""):
                if (settle or not span.broken) and cursor.lacks(ask.run, span.first):
                    cut_short = cursor.add(ask.run, span)
                    tables += self._gaps(cut_short, Status.DISABLE if span.last == END else Status.SOFT, flush, leads)
                    counts["lost"] += (
                        span.broken and span.last < END and bool(span.first or ask.run in self.cursor.runs)
                    )
        table = self._commit(cursor, flush, tables, live, leads)
        is_current = ask.run == live and ask.last == END
        if decoder and is_current and self._named != (named := (decoder.names_digest, without)):
            self.names, self._named = set(decoder.names).difference(without), named
        self.decoder, self._enrolled = decoder or self.decoder, enrolled if decoder else self._enrolled
        self.counts += counts + Counter(refused=len(refused), stored=int(samples.is_sample(table).sum()))
        for number, why in list(refused.items())[:3]:
            self._report(f"{self.prefix}: batch {number} of run {ask.run} is refused: {why}")
        if counts["lost"]:
            self._report(f"{self.prefix}: its journal has lost batches of run {ask.run}, from {ask.first} on")
        return table

    def keep_only(self, runs: Collection[str], live: str | None) -> None:
        """The journal has these runs; what the store lacks of any other is lost."""
        cursor, flush = Cursor(self.cursor.state(None)), Flush()
        cut_short = [span for run in cursor.runs.keys() - set(runs) for span in cursor.forget(run)]
        leads = Leads(self._leads)
        self._commit(cursor, flush, self._gaps(cut_short, Status.SOFT, flush, leads), live, leads)
        if cut_short:
            self.counts["lost"] += 1
            self._report(f"{self.prefix}: its journal no longer has the end of a run; it was wiped, or has overflowed")

    def adopt(self, live: str | None) -> None:
        """Take note of the batches that an import has stored since the last call."""
        carried = self._store.shared_state(f"carried {self.prefix}")
        if carried and carried["id"] != self._adopted:
            cursor, leads = Cursor(self.cursor.state(None)), Leads(self._leads)
            flush = Flush(state={f"adopted {self.prefix}": carried["id"]})
            gaps = self._gaps(cursor.merge(Cursor(carried)), Status.SOFT, flush, leads)
            self._commit(cursor, flush, gaps, live, leads)
            self._adopted = carried["id"]

    def leave(self) -> None:
        """From its newest batch on, nothing is known."""
        if self.cursor.runs:
            self._commit(self.cursor, Flush(), [], None, Leads(self._leads))

    def _decode(self, lot: Lot, snapshots: bool) -> tuple[Decoder | None, dict[int, Decoded], dict[int, str]]:
        if not lot.frames:
            return None, {}, {}
        batches, refused = {}, {}
        try:
            decoder = self.decoder if self.decoder and self.decoder.data == lot.catalogue else Decoder(lot.catalogue)
            if decoder.catalogue.prefix != self.prefix:
                raise ValueError(f"it was written under the prefix {decoder.catalogue.prefix!r}")
        except ValueError as error:
            return None, {}, {frame.number: str(error) for frame in lot.frames}
        for frame in lot.frames:
            try:
                if snapshots or not frame.snapshot:
                    batches[frame.number] = decoder.decode(frame.data, frame.time)
            except (ValueError, TypeError, LookupError, ArithmeticError) as error:
                refused[frame.number] = reason(error)
        return decoder, batches, refused

    def _enrol(self, decoder: Decoder, flush: Flush, without: set[str]) -> None:
        names = [name for name in decoder.names if name not in without]
        flush.groups, flush.feeds = dict.fromkeys(names, self.group), dict.fromkeys(names, self.prefix)
        flush.metadata = [entry for entry in decoder.metadata() if entry[0] not in without]
        flush.state[f"names {decoder.names_digest}"] = decoder.names

    def _gaps(self, spans: Iterable[Span], why: Status, flush: Flush, leads: Leads) -> list[pa.Table]:
        rows = [
            samples.gap(name, ahead.get(name, span.end or 0) + 1, why)
            for span in spans
            for ahead in [leads.at(span.end or 0)]
            for key in [f"names {span.names}"]
            for name in flush.state.get(key) or self._store.state(key) or self._store.shared_state(key) or ()
            if name not in self.listed
        ]
        return [samples.to_table(rows)] if rows else []

    def _commit(self, cursor: Cursor, flush: Flush, tables: list[pa.Table], live: str | None, leads: Leads) -> pa.Table:
        table = pa.concat_tables([samples.SCHEMA.empty_table(), *tables])
        state = cursor.state(live)
        if self.window != (EARLIEST, LATEST):
            table = samples.select(table, None, *self.window)
            state["holes"] += [self.window[1] + 1] * ((state["until"] or EARLIEST) > self.window[1])
        if len(table):
            flush.add_table(self.group, table)
        flush.state[f"feed {self.prefix}"] = state
        ahead = leads.state(span.end for spans in cursor.runs.values() for span in spans if span.end is not None)
        if ahead != self._leads:
            flush.state[f"leads {self.prefix}"] = ahead
        self._save(flush)
        self.cursor, self._leads = cursor, ahead
        return table

    def _save(self, flush: Flush) -> None:
        self._store.append(flush)


class CarriedLedger(Ledger):
    """An import's. An archiver may be following that IOC, so the cursor is also left where it will `adopt` it."""

    def __init__(self, store: Store, prefix: str, group: str, report: Callable[[str], None]) -> None:
        super().__init__(store, prefix, group, report)
        self._stored = store.shared_state(f"feed {prefix}")
        self.cursor = Cursor(self._stored)
        self.adopt(None)

    def _save(self, flush: Flush) -> None:
        feed = f"feed {self.prefix}"
        flush.state.pop(f"adopted {self.prefix}", None)
        flush.state[f"carried {self.prefix}"] = flush.state[feed] | {"id": uuid4().hex}
        if self._store.shared_state(feed) != self._stored:  # the archiver has moved on
            del flush.state[feed]
            flush.state.pop(f"leads {self.prefix}", None)
        super()._save(flush)
        self._stored = json.loads(json.dumps(flush.state.get(feed, self._stored)))


def _spans(first: int, covered: int, frames: list[Frame], names: str) -> list[Span]:
    spans: list[Span] = []
    for frame in frames:
        if frame.number > first:
            spans.append(Span(first, frame.number - 1))
        start = spans.pop().first if spans and not spans[-1].broken else frame.number
        spans.append(Span(start, frame.number, frame.time, names, broken=False))
        first = frame.number + 1
    return [*spans, Span(first, covered)] if first <= covered else spans
