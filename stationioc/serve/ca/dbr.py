"""Values in Channel Access's DBR types, converted as EPICS base converts them."""

import ctypes
import math
import struct
from functools import cache

import numpy as np
from caproto import DBR_TYPES

from stationioc.epics import EPOCH, MAX_LABEL, MAX_STATES, MAX_STRING
from stationioc.errors import Refused
from stationioc.layout.values import Array, to_number
from stationioc.records.batch import Received, Sample
from stationioc.records.channel import Channel, Metadata
from stationioc.text import cut, decoded
from stationioc.times import SECOND

STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
PLAIN, STS, TIME, GR, CTRL = range(5)
PUT_ACKT, PUT_ACKS, STSACK_STRING, CLASS_NAME = range(35, 39)

ELEMENTS = [np.dtype(code) for code in ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8")]
_SCALARS = [struct.Struct(code) for code in ("40s", ">H", ">f", ">H", "B", ">I", ">d")]
_NATIVE = {"string": STRING, "enum": ENUM, "int8": CHAR, "uint8": CHAR, "int16": SHORT, "float32": FLOAT}
_NATIVE |= {"uint16": LONG, "int32": LONG}
_TIME = struct.Struct(">HHII")
_LAST_TIME = EPOCH + 2**32 * SECOND - 1
_LARGEST_FLOAT, _SMALLEST_FLOAT = float(np.finfo(np.float32).max), float(np.finfo(np.float32).tiny)


def native(channel: Channel) -> tuple[int, int]:
    """The type and count that a client is told."""
    kind = channel.kind
    return (CHAR, kind.size + 1) if channel.long else (_NATIVE.get(kind.element, DOUBLE), kind.capacity or 1)


def readable(dbr_type: int) -> bool:
    return dbr_type < 35 or dbr_type in (STSACK_STRING, CLASS_NAME)


@cache
def value_offset(dbr_type: int) -> int:
    if dbr_type >= 35:
        return 8 if dbr_type == STSACK_STRING else 0
    family, base = divmod(dbr_type, 7)
    # In base, GR and CTRL strings are laid out as STS; caproto has one of them as TIME.
    return ctypes.sizeof(DBR_TYPES[7 if base == STRING and family > TIME else dbr_type]) if family else 0


def payload_size(dbr_type: int, count: int) -> int:
    return value_offset(dbr_type) + count * ELEMENTS[dbr_type % 7 if dbr_type < 35 else STRING].itemsize


def encode(channel: Channel, sample: Sample, dbr_type: int, count: int) -> tuple[bytes, bytes | memoryview, int]:
    """The payload's head and values, not yet padded, and its count. Asked for 0, it gives all. Raises `Refused`."""
    if dbr_type == CLASS_NAME:
        return b"", _SCALARS[STRING].pack(channel.table.fields[channel.row].rtyp.encode()), 1
    family, base = (STS, STRING) if dbr_type == STSACK_STRING else divmod(dbr_type, 7)
    value = sample.value
    if channel.long:
        # Only a long string's own value has a length; any other field is sent whole.
        size = 0 if _is_long_string(channel) else channel.kind.size
        value = np.frombuffer(str(value).encode().ljust(size, b"\0") + b"\0", np.uint8)
    if isinstance(value, np.ndarray):
        count = count or len(value)
        data = _elements(channel, value[:count], base)
        if len(value) < count:
            data = bytes(data).ljust(count * ELEMENTS[base].itemsize, b"\0")
    else:
        count, data = 1, _element(channel, value, base)
    if family == PLAIN:
        return b"", data, count
    if family == TIME:
        seconds, nanoseconds = divmod(min(max(sample.time, EPOCH), _LAST_TIME) - EPOCH, SECOND)
        head = _TIME.pack(sample.status, sample.severity, seconds, nanoseconds)
    elif family == STS or base == STRING:
        head = _TIME.pack(sample.status, sample.severity, _acknowledgement(channel) if dbr_type >= 35 else 0, 0)
        head = head[: value_offset(dbr_type)]
    else:
        head = _graphic(dbr_type, sample, channel.metadata())
    return head.ljust(value_offset(dbr_type), b"\0"), data, count


def _acknowledgement(channel: Channel) -> int:
    """ACKT and ACKS, as two shorts."""
    processor = channel.table.processors.get(channel.row)
    return (
        int(to_number(processor.read("ACKT"))) << 16 | int(to_number(processor.read("ACKS"))) if processor else 1 << 16
    )


def _is_long_string(channel: Channel) -> bool:
    return not channel.about and channel.table.fields[channel.row].type in ("lsi", "lso")


def stamps(times: Array) -> tuple[Array, Array]:
    return np.divmod(np.clip(times, EPOCH, _LAST_TIME) - EPOCH, SECOND)


def _element(channel: Channel, value: int | float | str, base: int) -> bytes:
    if base == STRING:
        return _SCALARS[STRING].pack(cut(_text(channel, value), MAX_STRING).encode())
    if isinstance(value, str):
        if base == ENUM and not (value and _is_long_string(channel)):
            raise Refused("text is not a state")
        value = to_number(value)
    return _SCALARS[base].pack(_number(value, base))


def _number(value: float, base: int) -> float:
    if base == DOUBLE:
        return value
    if base == FLOAT:
        if value == 0 or not math.isfinite(value):
            return value
        return math.copysign(min(max(abs(value), _SMALLEST_FLOAT), _LARGEST_FLOAT), value)
    if isinstance(value, float):
        value = int(value) if abs(value) < 2**31 else -(2**31)  # as a C cast on x86
    return value % (1 << 8 * _SCALARS[base].size)


def cast(values: Array, base: int) -> Array:
    """As `_number`, for an array."""
    if values.dtype.kind == "f" and base == FLOAT and values.itemsize == 8:
        limited = np.copysign(np.clip(np.abs(values), _SMALLEST_FLOAT, _LARGEST_FLOAT), values)
        values = np.where((values == 0) | ~np.isfinite(values), values, limited)
    elif values.dtype.kind == "f" and base not in (FLOAT, DOUBLE):
        values = np.where(np.abs(values) < 2**31, values, -(2**31)).astype(np.int64)
    return values


def _elements(channel: Channel, values: Array, base: int) -> bytes | memoryview:
    if base == STRING or values.dtype == object:
        return b"".join(_element(channel, value, base) for value in values.tolist())
    return cast(values, base).astype(ELEMENTS[base]).view(np.uint8).data


def _text(channel: Channel, value: int | float | str) -> str:
    if isinstance(value, float):
        return format_double(value, getattr(channel.table.fields[channel.row], "prec", 6))
    if (kind := channel.kind).element == "enum":
        return kind.labels[value] if isinstance(value, int) and value < len(kind.labels) else ""
    return str(value)


def format_double(value: float, precision: int) -> str:
    size = abs(value)
    if not 0 <= precision <= 8 or size > 1e16:
        precision = precision if 0 <= precision <= 17 else 17
        return f"{value:{precision + 7}.{precision}e}"
    if not size <= 1e7:
        return f"{value:.{min(precision, 3)}f}"
    # Base rounds halves up, from one more digit, where printf would round to even.
    scale = 10**precision
    whole, fraction = divmod(int(size) * scale + (int((size - int(size)) * scale * 10) + 5) // 10, scale)
    return f"{'-' if value < 0 else ''}{whole}" + (f".{fraction:0{precision}}" if precision else "")


def _graphic(dbr_type: int, sample: Sample, metadata: Metadata) -> bytes:
    family, base = divmod(dbr_type, 7)
    head = DBR_TYPES[dbr_type](status=sample.status, severity=sample.severity)
    if base == ENUM:
        head.no_str = len(labels := metadata.labels[:MAX_STATES])
        for slot, label in zip(head.strs, labels, strict=False):
            slot.value = cut(label, MAX_LABEL).encode()
        return bytes(head)
    head.units = cut(metadata.units, 7).encode()
    if base in (FLOAT, DOUBLE):
        head.precision = metadata.precision
    limits = {"disp": metadata.display, "alarm": metadata.alarm, "warning": metadata.warning}
    for name, pair in (limits | {"ctrl": metadata.control} if family == CTRL else limits).items():
        for side, limit in zip(("lower", "upper"), pair, strict=True):
            unset = name in ("alarm", "warning") and base not in (FLOAT, DOUBLE) and not math.isfinite(limit)
            number = _number(0 if unset else float(limit), base)
            setattr(head, f"{side}_{name}_limit", bytes([int(number)]) if base == CHAR else number)
    return bytes(head)


def target(channel: Channel, dbr_type: int) -> Channel:
    """The field that a put of this type is for. Raises `Refused`."""
    if dbr_type < PUT_ACKT:
        return channel.unfiltered
    field = {PUT_ACKT: "ACKT", PUT_ACKS: "ACKS"}.get(dbr_type)
    if not field or not (found := Channel.find(channel.table, f"{channel.name}.{field}")):
        raise Refused("only the alarms of a linked record are acknowledged at the IOC")
    return found


def decode(channel: Channel, dbr_type: int, count: int, payload: bytes) -> Received:
    """What a client has put. Raises `Refused`."""
    base, data = dbr_type % 7 if dbr_type < PUT_ACKT else ENUM, payload[value_offset(dbr_type) :]
    if base == STRING and count == 1:
        return decoded(data[: MAX_STRING + 1])  # clients send one string only as far as its NUL
    if len(data) < count * ELEMENTS[base].itemsize:
        raise Refused(f"the message is too short for {count} elements")
    values = np.frombuffer(data, ELEMENTS[base], count)
    if base == STRING:
        return [decoded(item) for item in values.tolist()]
    if channel.long:
        return decoded(values.astype(np.uint8).tobytes())
    return values.item() if count == 1 and not channel.kind.capacity else values
