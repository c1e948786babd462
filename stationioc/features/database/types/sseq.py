"""An `sseq` record, from synApps, has up to ten steps that put numbers or strings and can wait for completion."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Annotated

from stationioc.epics import DBE_VALUE
from stationioc.errors import Refused
from stationioc.features.database.casts import cast
from stationioc.features.database.dbf import (
    FIXED,
    LONG,
    STRING,
    Double,
    InLink,
    OutLink,
    Short,
    String,
    Ushort,
    each,
    menu,
)
from stationioc.features.database.engine import Resume, Steps
from stationioc.features.database.link_status import LinkStatusSupport, status_keys
from stationioc.features.database.model import Precise
from stationioc.features.database.record import INVALID, LINK, SOFT_ALARM
from stationioc.features.database.scalc.values import as_field, number
from stationioc.features.database.selection import ALL, MASK, Selecting
from stationioc.features.database.strings import CharacterSupport, characters, is_text, suited
from stationioc.features.database.support import LONGEST_DELAY
from stationioc.features.database.waits import NO_WAIT, WAIT, AwaitedPut, WaitingSupport
from stationioc.layout.record_types import Fields
from stationioc.layout.values import PvValue, ValueType

STEPS = "123456789a"
WAITS = (NO_WAIT, WAIT, *(f"After{step.upper()}" for step in STEPS))
ABORTED = "the sequence was aborted"


class SseqFields(Precise, Selecting):
    def _value_type(self) -> ValueType:
        return LONG


class SseqSupport(WaitingSupport[SseqFields], CharacterSupport[SseqFields], LinkStatusSupport[SseqFields]):
    model = SseqFields
    statuses = {f"dol{step}v": f"dol{step}" for step in STEPS} | {f"lnk{step}v": f"lnk{step}" for step in STEPS}
    keys = each("DLY{}", STEPS, Double, 0.0) | each("DOL{}", STEPS, InLink, "") | each("LNK{}", STEPS, OutLink, "")
    keys |= each("WAIT{}", STEPS, Annotated[str, menu(*WAITS)], NO_WAIT)
    keys |= each("WERR{}", STEPS, Annotated[Short, FIXED], 0) | status_keys(statuses)
    series = each("DO{}", STEPS, Double, 0.0) | each("STR{}", STEPS, String, "")
    series |= each("WTG{}", STEPS, Annotated[Short, FIXED], 0)

    seln: Ushort = 1
    """The number or the mask that chooses the steps. The first step is 1."""
    busy: Annotated[Short, FIXED] = 0
    abort: Short = 0
    aborting: Annotated[Short, FIXED] = 0

    _resume: Resume | None = None

    def start(self) -> None:
        self._awaited: list[AwaitedPut] = []
        self.abort = 0
        self.load("sell", "seln")
        for step in STEPS:
            self.load(f"dol{step}", f"str{step}")
            self.changed(f"str{step}" if getattr(self, f"str{step}") not in ("", self._as_text(step)) else f"do{step}")

    def configure(self, fields: Fields) -> None:
        """A reload brings back what was put to both STRn and DOn. The one that it leaves as it is was put last."""
        pairs, old = [(f"str{step}", f"do{step}") for step in STEPS], self.fields
        before = {key: getattr(self, key) for pair in pairs for key in pair}
        super().configure(fields)
        for pair in pairs:
            if moved := [key for key in pair if getattr(self, key) != before[key]]:
                kept = [key for key in pair if key not in moved and getattr(old, key) != getattr(fields, key)]
                self.changed((kept or moved)[0])

    def read(self, name: str) -> PvValue | None:
        if not name.startswith("WERR"):
            return super().read(name)
        step = name[-1].lower()
        return int(
            self._wait_of(step) != NO_WAIT and f"lnk{step}" in self.links and not self.can_wait_for(f"lnk{step}")
        )

    def special(self, key: str, value: PvValue) -> None:
        if key == "abort" and value and not self.busy:
            raise Refused("there is no sequence to abort")

    def changed(self, key: str) -> None:
        """DOn and STRn follow each other."""
        kind, step = key[:-1], key[-1]
        if kind == "do":
            self._set(f"str{step}", self._as_text(step))
        elif kind == "str":
            self._set(f"do{step}", number(getattr(self, key).encode()))
        elif key == "abort" and self.abort:
            if self.aborting:
                self._abandon()
            self._set("aborting", 1)
            self._wake()

    def process(self) -> Steps[None]:
        self._set("busy", 1)
        if self.fields.selm != ALL:
            yield from self.fetch("sell", "seln")
        for step in [step for step in self._selected() if f"lnk{step}" in self.links or f"dol{step}" in self.links]:
            yield from self._until(partial(self._may_start, step))
            yield from self._delay(getattr(self.fields, f"dly{step}"))
            if self.aborting:
                break
            yield from self._fetch(step)
            yield from self._send(step)
        yield from self._until(lambda: not self._waiting())
        self._finish()

    def _selected(self) -> list[str]:
        if self.fields.selm == ALL:
            return list(STEPS)
        if self.fields.selm == MASK:
            return [step for bit, step in enumerate(STEPS) if self.seln >> bit & 1]
        if self.seln > len(STEPS):
            self.alarm(SOFT_ALARM, INVALID)
        return [step for position, step in enumerate(STEPS, 1) if position == self.seln]

    def _may_start(self, step: str) -> bool:
        """After2 lets the steps up to the second go ahead, and Wait lets none."""
        ahead = (WAITS.index(self._wait_of(earlier)) - WAITS.index(WAIT) for earlier in self._waiting())
        return bool(self.aborting) or all(STEPS.index(step) < count for count in ahead)

    def _delay(self, seconds: float) -> Steps[None]:
        if not seconds > 0:
            yield from self.pause(0)
            return

        def ring() -> None:
            timer.cancel()
            self._wake()

        timer = asyncio.get_running_loop().call_later(min(seconds, LONGEST_DELAY), ring)
        yield from self._until(lambda: timer.cancelled() or bool(self.aborting))
        timer.cancel()

    def _fetch(self, step: str) -> Steps[None]:
        if not (end := self.links.get(link := f"dol{step}")):
            return
        key = f"str{step}" if is_text(end) or characters(end) else f"do{step}"
        before = getattr(self, key)
        if not characters(end):
            yield from self.fetch(link, key)
        elif (data := (yield from self.fetch_characters(link))) is not None:
            setattr(self, key, as_field(data))
        if getattr(self, key) != before:
            self.post(key.upper())
        if not self.link_failed:
            self.changed(key)

    def _send(self, step: str) -> Steps[None]:
        value = suited(self.links.get(link := f"lnk{step}"), getattr(self, f"do{step}"), getattr(self, f"str{step}"))
        if self._wait_of(step) == NO_WAIT or not self.can_wait_for(link):
            yield from self.send(link, value)
        else:
            self._set(f"wtg{step}", 1)
            self._awaited.append(self.put_and_await(link, value, partial(self._completed, step)))

    def _completed(self, step: str, error: str | None) -> None:
        if error:
            self.alarm(LINK, INVALID, f"field LNK{step.upper()}")
            self.fail(f"LNK{step.upper()}: {error}")
        self._set(f"wtg{step}", 0)
        self._wake()

    def _abandon(self) -> None:
        while self._awaited:
            self._awaited.pop().abandon()
        for step in STEPS:
            self._set(f"wtg{step}", 0)

    def _finish(self) -> None:
        self._awaited.clear()
        if self.aborting:
            self.rpro = 0
            self.fail(ABORTED)
            self._drop_waiting(ABORTED)
        self.udf = 0
        self.stamp()
        self.post_value(self.reset_alarms() | DBE_VALUE)
        for key in ("abort", "aborting", "busy"):
            self._set(key, 0)

    def _until(self, condition: Callable[[], bool]) -> Steps[None]:
        """Whatever may make the condition true must call `_wake`."""
        while not condition():
            yield from self.wait(partial(setattr, self, "_resume"))

    def _wake(self) -> None:
        resume, self._resume = self._resume, None
        if resume:
            asyncio.get_running_loop().call_soon(resume)

    def _waiting(self) -> list[str]:
        return [step for step in STEPS if getattr(self, f"wtg{step}")]

    def _wait_of(self, step: str) -> str:
        return str(getattr(self.fields, f"wait{step}"))

    def _as_text(self, step: str) -> PvValue:
        return cast(getattr(self, f"do{step}"), STRING, self.fields.prec)

    def _set(self, key: str, value: PvValue) -> None:
        if getattr(self, key) != value:
            setattr(self, key, value)
            self.post(key.upper())
