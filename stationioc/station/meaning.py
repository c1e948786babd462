"""What a saved value meant when it was put, so that it is restored as that or not at all."""

from collections.abc import Mapping

from stationioc.errors import Refused
from stationioc.layout.record_types import Enumerated, Fields

_IN_UNITS = ("VAL", "HIHI", "HIGH", "LOW", "LOLO", "HYST", "MDEL", "ADEL", "HOPR", "LOPR", "DRVH", "DRVL")


def meaning(fields: Fields, name: str, value: object) -> dict[str, object]:
    """`fields` are the file's, and `name` is VAL or that of another field."""
    if isinstance(fields, Enumerated):
        state = value if name == "VAL" else _state_of_field(fields, name)
        return _state(fields, state) if isinstance(state, int) else {}
    noted: dict[str, object] = {"egu": egu} if name in _IN_UNITS and (egu := fields.units) else {}
    return noted | ({"element": fields.value_type.element} if name == "VAL" and fields.value_type.capacity else {})


def as_meant(fields: Fields, name: str, saved: Mapping[str, object]) -> object:
    """The value that means what the saved one did. What was not noted is taken to be as it is now. Raises `Refused`."""
    value = saved["value"]
    if isinstance(fields, Enumerated) and "state" in saved:
        index = _find(fields, saved, value if name == "VAL" else _state_of_field(fields, name))
        if name != "VAL" and index != _state_of_field(fields, name):
            raise Refused(f"the state {saved['state']!r} has moved")
        return index if name == "VAL" else value
    now = meaning(fields, name, value)
    for key, what in (("egu", "units have"), ("element", "element type has")):
        if key in saved and key in now and saved[key] != now[key]:
            raise Refused(f"the {what} changed from {saved[key]} to {now[key]}")
    return value


def _state(fields: Enumerated, index: int) -> dict[str, object]:
    labels, codes = fields.value_type.labels, fields.codes
    return {
        "state": labels[index] if index < len(labels) else "",
        "code": codes[index] if index < len(codes) else index,
    }


def _state_of_field(fields: Enumerated, name: str) -> int | None:
    return next((index for index, keys in enumerate(fields.state_fields) if name.lower() in keys), None)


def _find(fields: Enumerated, saved: Mapping[str, object], position: object) -> int:
    """By its label; where that is empty or does not tell, by its code."""
    states = {index: _state(fields, index) for index in range(fields.value_type.size)}
    found = [index for index, state in states.items() if not saved["state"] or state["state"] == saved["state"]]
    if len(found) > 1 or not saved["state"]:
        found = [index for index in found if states[index]["code"] == saved.get("code")]
    if len(found) != 1 and position not in found:
        raise Refused(f"there is no longer a state {saved['state'] or saved.get('code')!r}")
    return next((index for index in found if index == position), found[0])
