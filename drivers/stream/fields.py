"""Which field of a record a converter stands for. A database's records follow StreamDevice's page for each type."""

from collections.abc import Callable

import numpy as np

from stationioc import Record
from stationioc.layout.driver import Raw
from stationioc.layout.values import INTEGER_RANGES, PvValue, ValueType, to_number
from stationioc.text import cut

from ..text.converters import ENUM, REALS, Converter, Mismatch, decoded

Scanned = float | bytes | list[float | bytes]

_CALCS = ("calcout", "scalcout")


def is_output(record: Record) -> bool:
    return record.fields.output or record.fields.type in (*_CALCS, "asyn")


def is_characters(kind: ValueType) -> bool:
    return bool(kind.capacity) and kind.element in ("int8", "uint8")


def printable(value: PvValue | Scanned, kind: ValueType, converter: Converter) -> list[object]:
    """What a converter prints for a value of this type: one item, or one for each element. Raises `Refused`."""
    if isinstance(value, np.ndarray) and is_characters(kind) and converter.kind == "s":
        return [value.tobytes().rstrip(b"\0")]
    items = value.tolist() if isinstance(value, np.ndarray) else value if isinstance(value, list) else [value]
    if converter.kind == "s":
        return [item if isinstance(item, bytes) else _text(item, kind) for item in items]
    numbers = [to_number(decoded(item) if isinstance(item, bytes) else item) for item in items]
    return [int(each) if converter.kind not in REALS and np.isfinite(float(each)) else each for each in numbers]


def _text(value: float | str, kind: ValueType) -> bytes:
    if kind.labels and isinstance(value, int):
        value = kind.labels[value] if 0 <= value < len(kind.labels) else value
    return (f"{value:.15g}" if isinstance(value, float) else str(value)).encode()


def storable(value: Scanned, kind: ValueType) -> object:
    """As a field of this type holds it: text is cut to fit, and the top bit of an integer may be its sign."""
    if isinstance(value, list):
        return [storable(item, kind._replace(capacity=None)) for item in value]
    if isinstance(value, bytes):
        if is_characters(kind):
            return np.frombuffer(value[: max((kind.capacity or 0) - 1, 1)], kind.element)
        return cut(decoded(value), kind.size) if kind.element == "string" else decoded(value)
    if isinstance(value, int) and kind.element in INTEGER_RANGES:
        lowest, highest = INTEGER_RANGES[kind.element]
        if -(whole := highest - lowest + 1) // 2 <= value < whole:
            return (value - lowest) % whole + lowest
    return value


class OwnField:
    def __init__(self, record: Record, get: Callable[[str], PvValue], kind_of: Callable[[str], ValueType]) -> None:
        self._record = record
        self._type = record.fields.type
        self._get = get
        self._kind_of = kind_of

    def _field(self, name: str) -> float:
        return to_number(self._get(f"{self._record.name}.{name}"))

    @property
    def kind(self) -> ValueType:
        """Clients can rename states."""
        kind = self._record.fields.value_type
        return self._kind_of(self._record.name) if kind.labels else kind

    @property
    def _has_codes(self) -> bool:
        return any(getattr(self._record.fields, code) for *_, code in self._record.fields.state_fields if code)

    def _is_state(self, converter: Converter) -> bool:
        """Whether it deals in VAL. Files differ in whether an mbbo's choices are by VAL or RVAL, as releases do."""
        fields, numbers = self._record.fields, {number for _, number in converter.choices}
        if converter.kind != ENUM or self._type != "mbbo" or not self._has_codes:
            return converter.kind == ENUM and bool(fields.state_fields)
        defined = [(getattr(fields, label), getattr(fields, code or "")) for label, _, code in fields.state_fields]
        return not all(code << fields.__dict__["shft"] % 32 in numbers for label, code in defined if label or code)

    def sent(self, value: PvValue, converter: Converter) -> list[object]:
        """What is printed for the value. Raises `Refused`."""
        fields, is_text = self._record.fields, converter.kind == "s"
        if not fields.as_base:
            if is_text and fields.codes and value in fields.codes:
                value = fields.codes.index(value)
            elif isinstance(value, float) and np.isfinite(value) and converter.kind not in REALS + "s":
                value = int(value + np.copysign(0.5, value))
        elif is_text:
            value = self._get(f"{self._record.name}.OSV") if self._type == "scalcout" else value
        elif self._type in ("ai", "ao"):
            value = self._unscaled(to_number(value), converter)
        elif self._type.startswith("mbb") or self._type in ("bi", "bo"):
            value = self._bits(int(to_number(value)), converter)
        return printable(value, self.kind if is_text else fields.value_type, converter)

    def _unscaled(self, value: float, converter: Converter) -> float:
        slope, offset = self._field("ASLO") or 1, self._field("AOFF")
        if converter.kind not in REALS and (self._field("LINR") or slope != 1 or offset):
            return self._field("RVAL")
        return (value - offset) / slope

    def _bits(self, value: int, converter: Converter) -> int:
        if self._type in ("bi", "bo"):
            return value if converter.kind == ENUM else int(self._field("RVAL"))
        if self._type == "mbbi" and (converter.kind == ENUM or not self._has_codes):
            return value
        if self._type == "mbbo" and self._is_state(converter):
            return value
        if self._type == "mbbo" and not self._has_codes:
            return value << int(self._field("SHFT")) & int(self._field("MASK"))
        raw = int(self._field("RVAL")) & int(self._field("MASK"))
        return raw - 2**32 if raw >= 2**31 and converter.kind in "di" else raw

    def received(self, value: Scanned, converter: Converter, initial: bool) -> object:
        """What the record is given; None where a reply only confirms what was written. Raises `Mismatch`."""
        fields = self._record.fields
        if isinstance(value, bytes) and fields.value_type.labels:
            if (label := decoded(value)) not in (labels := self.kind.labels):
                raise Mismatch(f"the record has no state {label!r:.40}")
            return labels.index(label) if fields.as_base else label
        if isinstance(value, bytes) and not fields.as_base and not is_characters(fields.value_type):
            return decoded(value)
        if not fields.as_base or not isinstance(value, int | float):
            return storable(value, fields.value_type)
        if self._type in ("ai", "ao"):
            return self._scaled(value, initial)
        if not isinstance(value, int) or self._is_state(converter):
            return value
        if self._type == "bo" and not initial:
            return None
        is_raw = self._type in ("bi", "bo", "mbbodirect") or self._has_codes or fields.__dict__.get("nobt")
        if self._type in ("mbbi", "mbbo") and not self._has_codes:
            is_mbbo = self._type == "mbbo"
            return (value & int(self._field("MASK"))) >> int(self._field("SHFT")) if is_mbbo else value
        return Raw(value) if is_raw else storable(value, fields.value_type)

    def _scaled(self, value: float, initial: bool) -> float | None:
        if isinstance(value, int) and (self._field("LINR") or -(2**31) <= value < 2**31):
            return Raw(value) if self._type == "ai" or initial or not self._field("LINR") else None
        return float(value) * (self._field("ASLO") or 1) + self._field("AOFF")
