"""The kind of value that a key takes, and its default, in a user's words."""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from annotated_types import GroupedMetadata
from markup import code, fault, listed
from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from stationioc.archive.model import Age, Date, Group
from stationioc.archive.urls import StorePlace
from stationioc.datafiles.options import DECIMALS, DELIMITERS, DecimalMark, Delimiter
from stationioc.features.database.dbf import Mark
from stationioc.layout.code import PythonObject
from stationioc.layout.files import Name
from stationioc.layout.links import Address, Http
from stationioc.layout.names import PvName
from stationioc.layout.record_types import Calculation, SeverityName, Written
from stationioc.layout.values import INTEGER_RANGES
from stationioc.times import format_duration
from stationioc.yamlfile.model import Duration, FilePath, Period, Size

NUMBER, WHOLE_NUMBER = "a number", "a whole number"
LinkTo = Callable[[type[BaseModel]], str]


class Kind(NamedTuple):
    """An annotation, taken apart."""

    bare: object
    marks: tuple[object, ...]

    def has(self, alias: object) -> bool:
        """Whether it is built on this alias, which is known by its first validator."""
        return next(mark for mark in kind_of(alias).marks if hasattr(mark, "func")) in self.marks

    def setting(self, name: str) -> object:
        """A constraint, such as `le`, or what a validator was made from, such as the `size` of `fits`."""
        for mark in reversed(self.marks):
            function = getattr(mark, "func", None)
            given = inspect.getclosurevars(function).nonlocals if inspect.isfunction(function) else {}
            if (value := given.get(name, getattr(mark, name, None))) is not None:
                return value
        return None

    @property
    def choices(self) -> list[str]:
        if isinstance(spelling := self.setting("spelling"), dict):
            return list(spelling.values())
        return list(get_args(self.bare)) if get_origin(self.bare) is Literal else []

    @property
    def model(self) -> type[BaseModel] | None:
        return self.bare if isinstance(self.bare, type) and issubclass(self.bare, BaseModel) else None

    @property
    def is_duration(self) -> bool:
        return self.has(Duration) or self.has(Age)


def kind_of(annotation: object, marks: Iterable[object] = ()) -> Kind:
    inner = get_args(annotation)
    if get_origin(annotation) is Annotated:
        return kind_of(inner[0], (*inner[1:], *marks))
    if get_origin(annotation) in (Union, UnionType) and len(inner) == 2 and NoneType in inner:
        return kind_of(next(each for each in inner if each is not NoneType), marks)
    return Kind(annotation, tuple(_flattened(marks)))


def _flattened(marks: Iterable[object]) -> Iterator[object]:
    for mark in marks:
        if isinstance(mark, FieldInfo | GroupedMetadata):
            yield from _flattened(mark.metadata if isinstance(mark, FieldInfo) else mark)
        else:
            yield mark


def _one_of(choices: Iterable[str]) -> str:
    shown = list(map(code, choices))
    return listed(shown, "or") if len(shown) < 3 else f"one of {', '.join(shown)}"


# For each alias: the words for one, and for several.
_NAMED: tuple[tuple[object, str, str], ...] = (
    (Size, "a size, such as `500MB`", "sizes"),
    (Age, "a duration, or `forever`", "durations"),
    (Date, "a date or time, such as `2027-03-01`", "dates"),
    (FilePath, "a path", "paths"),
    (StorePlace, "a path or a URL", "paths or URLs"),
    (Name, "a name", "names"),
    (PvName, "a PV name", "PV names"),
    (Address, "`host:port`", "addresses"),
    (Http, "`host:port`, or a port", "addresses"),
    (Calculation, "an expression", "expressions"),
    (Written, "a value of the record's type", "values"),
    (PythonObject, "`./file.py:Name` or `module:Name`", "names"),
    (Delimiter, _one_of(DELIMITERS), "delimiters"),
    (DecimalMark, _one_of(DECIMALS), "decimal marks"),
    (Annotated[(int, *Group.model_fields["backfill"].metadata)], "a rate, such as `20kB/s`", "rates"),
)
_PLAIN: dict[object, tuple[str, str]] = {
    bool: ("true or false", "true or false"),
    int: (WHOLE_NUMBER, "whole numbers"),
    float: (NUMBER, "numbers"),
    str: ("text", "strings"),
    SecretStr: ("secret text", "secret strings"),
    object: ("any value", "any values"),
    Any: ("any value", "any values"),
}


def words(kind: Kind, link_to: LinkTo, several: bool = False) -> str:
    origin, inner = get_origin(kind.bare), get_args(kind.bare)
    if named := next((each[1:] for each in _NAMED if kind.has(each[0])), None):
        return named[several]
    if any(mark in kind.marks for mark in (Mark.IN, Mark.OUT, Mark.FORWARD)):
        return "a record link"
    if kind.is_duration:
        return "durations" if several else f"a duration{_range(kind) or ', such as `5s`'}"
    if kind.choices:
        return "a severity" if kind.choices == kind_of(SeverityName).choices else _one_of(kind.choices)
    if kind.model:
        return link_to(kind.model)
    if origin in (Union, UnionType):
        return ", or ".join(words(kind_of(each), link_to) for each in inner)
    if origin is dict:
        return f"{words(kind_of(inner[1]), link_to, True)}, by {'number' if kind_of(inner[0]).bare is int else 'name'}"
    if origin is tuple and inner[1] is not ...:
        return f"{'pairs' if several else 'a pair'} of {words(kind_of(inner[0]), link_to, True)}"
    if origin is tuple:
        return _list("lists" if several else "a list", kind_of(inner[0]), kind.setting("max_length"), link_to)
    if not (plain := _PLAIN.get(kind.bare)):
        return fault(f"there are no words for {kind.bare}")
    return plain[True] if several else plain[False] + _range(kind) + _length(kind)


def _list(start: str, item: Kind, most: object, link_to: LinkTo) -> str:
    if item.choices:
        return f"{start} out of {listed(map(code, item.choices))}"
    limit = f" up to {most:,}" if most else ""
    if item.model:
        return f"{link_to(item.model)}, in {start}{' of' * bool(most)}{limit}"
    return f"{start} of{limit} {words(item, link_to, True)}"


def _length(kind: Kind) -> str:
    if size := kind.setting("size"):
        return f" of up to {size} bytes"
    if (least := kind.setting("min_length")) not in (None, 1):
        return f" of at least {least} characters"
    return f" of up to {most} characters" if (most := kind.setting("max_length")) else ""


def _range(kind: Kind) -> str:
    """Limits that only keep a value inside its type, or a period sane, are left out."""
    limits = {name: limit for name in ("ge", "gt", "le", "lt") if isinstance(limit := kind.setting(name), int | float)}
    if kind.bare is int and "lt" in limits:
        limits["le"] = limits.pop("lt") - 1
    if (limits.get("ge"), limits.get("le")) in INTEGER_RANGES.values() and limits["le"] > 255:
        return ""
    limits = {name: limit for name, limit in limits.items() if limit < 1e9}
    if kind.is_duration:
        limits = {name: limit for name, limit in limits.items() if limit not in (0, kind_of(Period).setting(name))}
    shown = {name: format_duration(limit) if kind.is_duration else _number(limit) for name, limit in limits.items()}
    if shown.keys() == {"ge", "le"}:
        return f" from {shown['ge']} to {shown['le']}"
    phrases = {"ge": "of at least", "gt": "above", "le": "up to", "lt": "below"}
    return " and".join(f" {phrases[name]} {limit}" for name, limit in shown.items())


def _number(value: float) -> str:
    return f"{value:,}" if value >= 100_000 and isinstance(value, int) else f"{value:g}"


def default_words(value: object, kind: Kind) -> str:
    """As a file would write it; nothing for a key that is simply absent."""
    return "" if value in (None, "", (), {}) or isinstance(value, BaseModel) else code(_written(value, kind))


def _written(value: object, kind: Kind) -> str:
    match value:
        case bool():
            return str(value).lower()
        case tuple():
            return f"[{', '.join(_written(item, kind_of(get_args(kind.bare)[0])) for item in value)}]"
        case dict():
            item_kind = kind_of(get_args(kind.bare)[1])
            return "{" + ", ".join(f"{key}: {_written(item, item_kind)}" for key, item in value.items()) + "}"
        case int() if kind.choices:
            return kind.choices[value]
        case int() if kind.has(Size):
            return f"{value // 10**9}GB" if value % 10**9 == 0 else f"{value / 10**6:g}MB"
        case int() | float():
            return format_duration(value) if kind.is_duration and value else _number(value)
    return str(value) if str(value)[0].isalnum() else json.dumps(value)
