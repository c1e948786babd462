"""A .plt file for the Data Browser."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from stationioc.layout.record import Record
from stationioc.layout.record_types import Numeric

from .display import pva
from .xml import fill, plain

COLORS = (
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (0, 0, 0),
    (120, 94, 240),
)


def trended(records: Sequence[Record]) -> list[Record]:
    """The first few numbers; calcs first, as they sum up the others."""
    numbers = [
        r for r in records if isinstance(r.fields, Numeric) and not r.derived and (r.io is not None or r.device is None)
    ]
    return sorted(numbers, key=lambda record: record.fields.type != "calc")[: len(COLORS)]


def trend(title: str, records: Sequence[Record], archives: dict[str, str]) -> Element:
    """An axis for each kind of unit."""
    units = list(dict.fromkeys(record.fields.units for record in records))
    axes = [
        fill(
            Element("axis"),
            visible=True,
            name=plain(name or "Value"),
            use_axis_name=True,
            use_trace_names=False,
            autoscale=True,
        )
        for name in units
    ]
    pvs = []
    for record, color in zip(records, COLORS, strict=False):
        pv = fill(
            Element("pv"),
            display_name=record.name,
            visible=True,
            name=pva(record.name),
            axis=units.index(record.fields.units),
            color=dict(zip(("red", "green", "blue"), color, strict=True)),
            trace_type="AREA",
            linewidth=2,
            period=0.0,
            ring_size=5000,
            request="OPTIMIZED",
        )
        pv.extend(fill(Element("archive"), name=name, url=url, key=1) for name, url in archives.items())
        pvs.append(pv)
    keys = {"title": plain(title), "show_legend": True, "scroll": True, "start": "-1 hour", "end": "now"}
    return fill(Element("databrowser"), **keys, axes=axes, pvlist=pvs)
