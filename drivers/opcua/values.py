"""Values, times and status codes, between OPC UA and records."""

import json
import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from asyncua.ua import DataValue, LocalizedText, StatusCode, Variant

from stationioc import Refused, Severity, StationError, Status
from stationioc.epics import EPOCH
from stationioc.layout.values import INTEGER_RANGES, to_number

from .library import ua

# Built-in types, by the element of an array that holds them.
NUMBERS = {
    "Boolean": "uint8",
    "SByte": "int8",
    "Byte": "uint8",
    "Int16": "int16",
    "UInt16": "uint16",
    "Int32": "int32",
    "UInt32": "uint32",
    "Int64": "int64",
    "UInt64": "uint64",
    "Float": "float32",
    "Double": "float64",
}
TEXTS = ("String", "LocalizedText", "DateTime")
ANY = "Variant"

_UNIX = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_TIME = 2**32 * 10**9
_STATUSES = {
    name: status
    for status, names in {
        Status.COMM: "BadCommunicationError BadNoCommunication BadNotConnected UncertainNoCommunicationLastUsableValue",
        Status.TIMEOUT: "BadTimeout",
        Status.UDF: "BadWaitingForInitialData UncertainInitialValue",
        Status.READ_ACCESS: "BadNotReadable BadUserAccessDenied",
        Status.LINK: "BadNodeIdUnknown BadNodeIdInvalid BadConfigurationError",
        Status.HWLIMIT: "BadOutOfRange UncertainEngineeringUnitsExceeded",
        Status.DISABLE: "BadOutOfService",
    }.items()
    for name in names.split()
}
# After these, nobody knows whether the action took place.
_IN_DOUBT = "BadTimeout BadCommunicationError BadUnexpectedError BadInternalError BadDeviceFailure".split()


class UaType(NamedTuple):
    """The type of a variable or of an argument."""

    name: str  # of the built-in type
    dimensions: int = 0
    length: int = 0  # of an array or a ByteString, if known
    states: tuple[tuple[int, str], ...] = ()

    def __str__(self) -> str:
        return {"ExtensionObject": "structure", ANY: "any"}.get(self.name, self.name) + ("[]" * self.dimensions)


class UaSample(NamedTuple):
    """In the order of `Readings`."""

    value: object
    time: int
    status: Status = Status.NO_ALARM
    severity: Severity = Severity.NO_ALARM


def invalid(status: Status) -> UaSample:
    return UaSample(None, time.time_ns(), status, Severity.INVALID)


def sample_of(data: DataValue) -> UaSample:
    stamps: tuple[datetime | None, ...] = (data.SourceTimestamp, data.ServerTimestamp)
    times = ((stamp - _UNIX) // timedelta(microseconds=1) * 1000 for stamp in stamps if stamp)
    when = next((when for when in times if EPOCH < when < _LAST_TIME), time.time_ns())
    code, value = data.StatusCode or ua.StatusCode(), plain(data.Value)
    if is_bad(code):
        return UaSample(None, when, _STATUSES.get(_name(code), Status.READ), Severity.INVALID)
    if value is None:
        return UaSample(None, when, Status.UDF, Severity.INVALID)
    if not is_good(code):
        return UaSample(value, when, _STATUSES.get(_name(code), Status.READ), Severity.MINOR)
    return UaSample(value, when)


def is_good(code: StatusCode) -> bool:
    return not code.value >> 30


def is_bad(code: StatusCode) -> bool:
    return bool(code.value >> 31)


def _name(code: StatusCode) -> str:
    return str(ua.StatusCode(code.value & 0xFFFF0000).name)  # the low bits are flags


def explain(code: StatusCode) -> str:
    return f"{_name(code)} ({ua.StatusCode(code.value & 0xFFFF0000).doc.rstrip('.')})"


def require_done(code: StatusCode) -> None:
    """Of a write or a call."""
    if is_bad(code) and _name(code) not in _IN_DOUBT:
        raise Refused(f"the server turned it down: {explain(code)}")
    if not is_good(code):
        raise StationError(f"the server answered {explain(code)}; it may have taken effect")


def plain(variant: Variant | None) -> object:
    if variant is None:
        return None
    name, value = variant.VariantType.name, variant.Value
    if variant.is_array:
        return np.array(value or [], NUMBERS[name]) if name in NUMBERS else [_scalar(item) for item in value or ()]
    return {"String": "", "ByteString": b""}.get(name) if value is None else _scalar(value)


def _scalar(value: object) -> object:
    if isinstance(value, LocalizedText):
        return value.Text or ""
    if isinstance(value, datetime):
        return value.isoformat()
    return "" if value is None else value


def to_variant(kind: UaType, value: object) -> Variant:
    """Raises `Refused` for a value that the type cannot hold."""
    if kind.name == ANY and isinstance(value, str | int | float):
        kind = UaType({bool: "Boolean", int: "Int64", float: "Double", str: "String"}[type(value)])
    if kind.dimensions > 1 or kind.name not in (*NUMBERS, *TEXTS):
        raise Refused(f"its type, {kind}, cannot be written")
    if not kind.dimensions:
        return Variant(_typed(kind.name, value), ua.VariantType[kind.name])
    if not isinstance(value, list):
        raise Refused(f"{value!r:.60} is not a list")
    return Variant([_typed(kind.name, item) for item in value], ua.VariantType[kind.name])


def _typed(name: str, value: object) -> object:
    if name in TEXTS:
        return _text(name, value)
    number = to_number(value)
    if name in ("Float", "Double"):
        if name == "Float" and float(np.finfo(np.float32).max) < abs(number) < math.inf:
            raise Refused(f"{number:g} is too large for a Float")
        return float(number)
    lowest, highest = (0, 1) if name == "Boolean" else INTEGER_RANGES[NUMBERS[name]]
    if not math.isfinite(number) or not lowest <= round(number) <= highest:
        raise Refused(f"{number} is outside {lowest} to {highest}, the range of {name}")
    return bool(round(number)) if name == "Boolean" else round(number)


def _text(name: str, value: object) -> object:
    if not isinstance(value, str | int | float):
        raise Refused(f"{value!r:.60} is not text")
    text = str(value).encode(errors="replace").decode()
    if name != "DateTime":
        return text if name == "String" else ua.LocalizedText(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise Refused(f"{text!r:.60} is not an ISO 8601 time") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def is_lone_scalar(kinds: Sequence[UaType]) -> bool:
    """Whether a method's arguments have a record of their own type, and not a JSON list."""
    return len(kinds) == 1 and not kinds[0].dimensions and kinds[0].name in (*NUMBERS, *TEXTS)


def to_arguments(kinds: Sequence[UaType], value: object) -> list[Variant]:
    if not kinds or is_lone_scalar(kinds):
        return [to_variant(kind, value) for kind in kinds]
    try:
        values = json.loads(value) if isinstance(value, str) else None
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, list) or len(values) != len(kinds):
        raise Refused(f"the method takes a JSON list of {len(kinds)}: [{', '.join(map(str, kinds))}]")
    return list(map(to_variant, kinds, values))


def from_arguments(kinds: Sequence[UaType], variants: Sequence[Variant]) -> object:
    values = [plain(variant) for variant in variants]
    if is_lone_scalar(kinds) and len(values) == 1:
        return values[0]
    return json.dumps(values, ensure_ascii=False, default=_for_json)


def _for_json(value: object) -> object:
    return list(value) if isinstance(value, bytes) else value.tolist() if isinstance(value, np.ndarray) else str(value)
