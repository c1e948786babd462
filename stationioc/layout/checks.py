"""Checks that a model cannot make, as they need a place in the file or several entries."""

from collections.abc import Callable
from itertools import pairwise

from stationioc.epics import Status
from stationioc.errors import unknown
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields
from stationioc.yamlfile.section import Section


def check_calibrations(place: Callable[[Record], Section], records: list[Record]) -> None:
    for record in records:
        if not (curve := record.fields.curve):
            continue
        if curve.table and record.fields.output and not curve.monotonic(1):
            place(record).fault("an output's values must rise throughout, or fall throughout", "calibration", "table")
        if curve.other:
            others = (r for r in records if r.fields.type == "ai" and r.branch == record.branch and r is not record)
            if curve.other not in (valid := [other.name.removeprefix(record.beside) for other in others]):
                place(record).fault(unknown("ai record", curve.other, valid), "calibration", "other")


def check_fields(section: Section, fields: Fields) -> None:
    _check_autosave(section, fields)
    if fields.as_base:
        return
    if "drvl" in fields.model_fields_set and "drvh" not in fields.model_fields_set:
        effect = "puts above 0 are clamped to 0" if fields.drive_limits[0] else "there is no limit at all"
        section.child("drvl").warn(f"drvh is not given, and is 0, so {effect}; give both")
    limits = {Status(status).name.lower(): limit for limit, _, _, status in fields.alarm_limits}
    rising = [name for name in ("lolo", "low", "high", "hihi") if name in limits]
    for lower, upper in pairwise(rising):
        if limits[lower] > limits[upper]:
            section.child(lower).warn(f"{limits[lower]:g} is above {upper} ({limits[upper]:g})")


def check_prefix(section: Section, prefix: str) -> None:
    if prefix[-1:].isalnum():
        section.child("prefix").warn(f'names will run on, as in {prefix}temp; did you mean "{prefix}:"?')


def _check_autosave(section: Section, fields: Fields) -> None:
    valid = [
        key.upper() for key in type(fields).model_fields if len(key) <= 4 and key not in ("type", "io", "form", "sum")
    ]
    for name in fields.autosave if isinstance(fields.autosave, tuple) else ():
        if name not in valid:
            section.fault(unknown("field", name, valid), "autosave")
