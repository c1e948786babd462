"""Which of a record's fields take what from another PV's metadata."""

from collections.abc import Mapping

from stationioc import Severity
from stationioc.layout.record_types import LIMITS, Fields
from stationioc.layout.values import ValueType
from stationioc.records.fields import plain_field
from stationioc.text import cut

FieldValues = dict[str, object]  # by key


def mirrored(fields: Fields, metadata: Mapping[str, object]) -> FieldValues:
    """Only the fields that the record has, and that its file leaves open."""
    written, found = set(fields.model_fields_set), {"desc": metadata.get("desc", "")}
    if "states" not in written and isinstance(labels := metadata.get("states"), list):
        found |= {key: labels[n] if n < len(labels) else "" for n, (key, _, _) in enumerate(fields.state_fields)}
    if not fields.curve:  # with one, the record is in other units
        found |= {"egu": metadata.get("egu", "")} | {key: metadata.get(key, 0) for key in ("prec", "lopr", "hopr")}
        found |= _alarm_limits(metadata, written)
        if written.isdisjoint(("drvl", "drvh")):
            # A PV with no drive limits sends its display range in their place, which must not clamp a put.
            real = any(metadata.get(a, 0) != metadata.get(b, 0) for a, b in (("drvl", "lopr"), ("drvh", "hopr")))
            found |= {key: metadata.get(key, 0) if real else 0 for key in ("drvl", "drvh")}
    return {
        key: _fitted(value, about.kind or fields.value_type)
        for key, value in found.items()
        if key not in written and (about := plain_field(type(fields), key.upper()))
    }


def _fitted(value: object, kind: ValueType) -> object:
    """As the field will hold it."""
    if isinstance(value, str):
        return cut(value, kind.size)
    return int(value) if isinstance(value, float) and "int" in kind.element else value


def _alarm_limits(metadata: Mapping[str, object], written: set[str]) -> FieldValues:
    """Clients are shown only a limit that has a severity, and servers send none. MINOR never outranks the PV's own."""
    found: FieldValues = {}
    # An IOC leaves out a limit that is not in use. For an integer it sends 0 instead, as other servers do for any PV.
    zero_counts = any(key not in metadata for key, *_ in LIMITS)
    for key, severity, *_ in LIMITS:
        if key not in written:
            in_use = key in metadata and bool(metadata[key] or zero_counts)
            found |= {key: metadata.get(key, 0), severity: int(Severity.MINOR) * in_use}
    return found


def alarming(given: Mapping[str, object], value: object) -> list[str]:
    """The keys of the mirrored severities by which this value would be in alarm."""
    if not isinstance(value, int | float):
        return []
    return [
        severity
        for key, severity, _, side in LIMITS
        if given.get(severity) and isinstance(limit := given.get(key, 0), int | float) and side * (value - limit) >= 0
    ]
