"""The filters that can follow a channel's name, as in base: `[1:3]`, or `{"dbnd": {"abs": 2}}` in JSON5."""

import math
import re
import time
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from stationioc.epics import DBE_LOG, DBE_PROPERTY, DBE_VALUE, EPOCH
from stationioc.layout.values import ValueType
from stationioc.records import rules
from stationioc.records.batch import Sample
from stationioc.times import SECOND

MAX_LENGTH = 400

_NUMBER = r"\s*([-+]?[0-9]{1,10})?"
_RANGE = re.compile(rf"\[{_NUMBER}(?:(:){_NUMBER}(?:(:){_NUMBER})?)?\]")
_WORD = r"""\s*("[^"]*"|'[^']*'|[\w.+-]+)\s*"""
_PAIR = re.compile(rf"{_WORD}:{_WORD}(?:,\s*|\Z)")
_FILTER = re.compile(rf"{_WORD}:\s*\{{\s*([^{{}}]*)\}}\s*(?:,\s*|\Z)")

Options = dict[str, str]


class Filter:
    """Its maker takes the options that it knows out of the mapping, and raises ValueError for a bad one."""

    def kind(self, given: ValueType) -> ValueType:
        return given

    def apply(self, sample: Sample) -> Sample:
        return sample

    def admits(self, sample: Sample, mask: int) -> bool:
        """Asked once for each event."""
        return True


class Slice(Filter):
    def __init__(self, options: Options) -> None:
        self._start, self._end = int(options.pop("s", "0"), 0), int(options.pop("e", "-1"), 0)
        self._step = max(int(options.pop("i", "1"), 0), 1)

    def _part(self, size: int) -> slice:
        start, end = (max(index + size * (index < 0), 0) for index in (self._start, self._end))
        return slice(start, end + 1, self._step)

    def kind(self, given: ValueType) -> ValueType:
        size = given.capacity or 0
        return given._replace(capacity=max(len(range(size)[self._part(size)]), 1)) if size > 1 else given

    def apply(self, sample: Sample) -> Sample:
        value = sample.value
        return sample._replace(value=value[self._part(len(value))]) if isinstance(value, np.ndarray) else sample


class Deadband(Filter):
    def __init__(self, options: Options) -> None:
        mode = options.pop("m", "rel" if "rel" in options else "abs")
        self._is_relative = bool(["abs", "rel"].index(mode))
        self._given = self._band = float(options.pop("d" if "d" in options else mode, "0"))
        self._last = math.nan

    def admits(self, sample: Sample, mask: int) -> bool:
        if not isinstance(value := sample.value, int | float):
            return True
        if rules.distance(self._last, value) > self._band:
            self._last = value
        elif not mask & ~(DBE_VALUE | DBE_LOG):
            return False
        self._band = value * self._given / 100 if self._is_relative else self._band
        return True


class Decimation(Filter):
    def __init__(self, options: Options) -> None:
        self._every, self._count = int(options.pop("n", "0"), 0), -1
        if self._every < 1:
            raise ValueError

    def admits(self, sample: Sample, mask: int) -> bool:
        if mask == DBE_PROPERTY:
            return True
        self._count = (self._count + 1) % self._every
        return not self._count


class Timestamp(Filter):
    """With no options it gives the time of sending; with some, the record's time in place of its value."""

    def __init__(self, options: Options) -> None:
        number, text = options.pop("num", ""), options.pop("str", "")
        self._form = text or number
        self._epoch = (EPOCH, 0)[["epics", "unix"].index(options.pop("epoch", "epics"))]
        if number not in ("", "dbl", "sec", "nsec", "ts") or text not in ("", "epics", "iso"):
            raise ValueError

    def kind(self, given: ValueType) -> ValueType:
        element = {"dbl": "float64", "epics": "string", "iso": "string"}.get(self._form, "uint32")
        return ValueType(element, 2 if self._form == "ts" else None) if self._form else given

    def apply(self, sample: Sample) -> Sample:
        seconds, nanoseconds = divmod(sample.time - self._epoch, SECOND)
        match self._form:
            case "":
                return sample._replace(time=time.time_ns())
            case "dbl":
                return sample._replace(value=seconds + nanoseconds * 1e-9)
            case "sec" | "nsec":
                return sample._replace(value=seconds % 2**32 if self._form == "sec" else nanoseconds)
            case "ts":
                return sample._replace(value=np.array([seconds % 2**32, nanoseconds], np.uint32))
        local = datetime.fromtimestamp(sample.time // SECOND, UTC).astimezone()
        local = local.replace(microsecond=min((nanoseconds + 500) // 1000, 999_999))
        form = "%Y-%m-%d %H:%M:%S.%f" if self._form == "epics" else "%Y-%m-%dT%H:%M:%S.%f%z"
        return sample._replace(value="<undefined>" if sample.time == EPOCH else local.strftime(form))


_FILTERS: dict[str, Callable[[Options], Filter]] = {"arr": Slice, "dbnd": Deadband, "dec": Decimation, "ts": Timestamp}


def parse_filters(text: str) -> list[Filter]:
    """Raises ValueError."""
    filters: list[Filter] = []
    if len(text) > MAX_LENGTH:
        raise ValueError(f"filters have {MAX_LENGTH} characters at most")
    if (part := _RANGE.match(text)) and part[0] != "[]":
        start, colon, second, stepped, third = part.groups()
        given = {"s": start, "i": second, "e": third} if stepped else {"s": start, "e": second if colon else start}
        filters.append(Slice({key: str(int(value)) for key, value in given.items() if value}))
        text = text[part.end() :]
    if text and not (text.startswith("{") and text.endswith("}")):
        raise ValueError(f"{text!r} is not a filter")
    for name, body in _pairs(_FILTER, text[1:-1].strip()):
        try:
            filters.append(_FILTERS[name](options := dict(_pairs(_PAIR, body))))
        except (KeyError, ValueError):
            raise ValueError(f"there is no filter {name} with {{{body}}}") from None
        if options:
            raise ValueError(f"the filter {name} has no option {', '.join(options)}")
    return filters


def _pairs(pattern: re.Pattern[str], text: str) -> list[tuple[str, str]]:
    pairs, at = [], 0
    while at < len(text):
        if not (pair := pattern.match(text, at)):
            raise ValueError(f"{text[at:]!r} is not JSON")
        pairs.append((pair[1].strip("\"'"), pair[2].strip("\"'") if pattern is _PAIR else pair[2]))
        at = pair.end()
    return pairs
