"""A .bob display, laid out from the top down, with the right widget for each record."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

from stationioc.cells import Json
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields, Waveform

from .xml import fill, plain

MARGIN, ROW, HEIGHT = 16, 28, 24
LABEL, VALUE = 250, 220
COLUMN = LABEL + VALUE + 2 * MARGIN
COLUMNS = 2
FULL = COLUMNS * COLUMN - 2 * MARGIN

_VERSIONS = dict.fromkeys(("textentry", "action_button", "xyplot"), "3.0.0")
_SEVERITIES = {"OK": (0, 255, 0), "MINOR": (255, 128, 0), "MAJOR": (255, 0, 0), "INVALID": (255, 0, 255)}
_STRING = 6  # a format

T = TypeVar("T")


class Shortcut(NamedTuple):
    text: str
    file: str
    severity: str | None = None  # a PV


def pva(name: str) -> str:
    """PVAccess carries long strings and 64-bit integers as they are."""
    return f"pva://{name}"


class Display:
    def __init__(self, title: str, description: str = "") -> None:
        self._root = fill(Element("display", version="2.0.0"), name=plain(title), width=COLUMNS * COLUMN)
        self._y = MARGIN
        self._label(title, MARGIN, FULL, font=_font("Header 1", 22), height=32)
        self._y += 36
        if description:
            self._label(description, MARGIN, FULL)
            self._y += ROW

    def finished(self) -> Element:
        self._root.insert(2, fill(Element("height")))
        self._root[2].text = str(self._y + MARGIN)
        return self._root

    def links(self, heading: str, links: Sequence[Shortcut]) -> None:
        for link, x in self._grid(heading, links):
            opening = {"file": link.file, "description": plain(link.text)}
            if link.file.endswith(".bob"):
                action = fill(Element("action", type="open_display"), **opening, target="replace")
            else:
                action = fill(Element("action", type="open_file"), **opening)
            self._widget("action_button", x, LABEL - 8, text=plain(link.text), actions=action)
            if link.severity:
                states = [
                    fill(Element("state"), value=value, label=name, color=_color(name))
                    for value, name in enumerate(_SEVERITIES)
                ]
                self._widget("multi_state_led", x + LABEL, 90, pv_name=pva(link.severity), square=True, states=states)

    def records(self, heading: str, records: Sequence[Record], prefix: str) -> None:
        plotted = [record for record in records if _is_plotted(record.fields)]
        for record, x in self._grid(heading, [record for record in records if record not in plotted]):
            name = record.name.removeprefix(prefix)
            self._label(name, x, LABEL - 8, tooltip=plain(record.fields.desc or record.name))
            self._value(record, name, x + LABEL)
        for record in plotted:
            trace = fill(Element("trace"), name=plain(record.fields.desc or record.name), y_pv=pva(record.name), axis=0)
            axis = fill(Element("y_axis"), title=plain(record.fields.units), autoscale=True)
            self._widget(
                "xyplot", MARGIN, FULL, 240, x_axis={"title": "", "autoscale": True}, y_axes=axis, traces=trace
            )
            self._y += 248

    def _value(self, record: Record, name: str, x: int) -> None:
        fields, pv = record.fields, pva(record.name)
        if fields.type == "bo" and record.fields.is_command:
            action = fill(Element("action", type="write_pv"), pv_name=pv, value=1, description=plain(name))
            question: Json = {"show_confirm_dialog": True, "confirm_message": plain(f"Run {record.name}?")}
            self._widget(
                "action_button", x, VALUE, pv_name=pv, text=plain(name.rpartition(":")[2]), actions=action, **question
            )
        elif fields.type in ("bo", "mbbo") and any(fields.value_type.labels):
            self._widget("choice" if fields.type == "bo" else "combo", x, VALUE, pv_name=pv, items_from_pv=True)
        elif fields.type == "bo":
            self._widget("checkbox", x, VALUE, pv_name=pv, label="")
        elif fields.output:
            self._widget("textentry", x, VALUE, pv_name=pv)
        elif fields.type == "bi":
            self._widget("led", x, HEIGHT, pv_name=pv)
            self._widget("textupdate", x + ROW, VALUE - ROW, pv_name=pv)
        else:
            as_text: Json = {"format": _STRING} if fields.value_type.capacity else {}
            self._widget("textupdate", x, VALUE, pv_name=pv, **as_text)

    def _grid(self, heading: str, items: Sequence[T]) -> Iterator[tuple[T, int]]:
        """Gives each item with its x, down one column and then the next."""
        if not items:
            return
        if heading:
            self._y += 8
            self._label(heading, MARGIN, FULL, font=_font("Header 3", 16))
            self._y += ROW
        top, rows = self._y, -(-len(items) // COLUMNS)
        for index, item in enumerate(items):
            self._y = top + index % rows * ROW
            yield item, MARGIN + index // rows * COLUMN
        self._y = top + rows * ROW

    def _label(self, text: str, x: int, width: int, height: int = HEIGHT, **more: object) -> None:
        self._widget("label", x, width, height, text=plain(text), vertical_alignment=1, wrap_words=False, **more)

    def _widget(self, kind: str, x: int, width: int, height: int = HEIGHT, **properties: object) -> None:
        widget = Element("widget", type=kind, version=_VERSIONS.get(kind, "2.0.0"))
        self._root.append(
            fill(widget, name=f"{kind}_{len(self._root)}", x=x, y=self._y, width=width, height=height, **properties)
        )


def _is_plotted(fields: Fields) -> bool:
    return isinstance(fields, Waveform) and fields.ftvl != "STRING" and fields.form != "String"


def _font(name: str, size: int) -> Element:
    return Element("font", name=name, family="Liberation Sans", style="BOLD", size=f"{size}.0")


def _color(severity: str) -> Element:
    red, green, blue = map(str, _SEVERITIES[severity])
    return Element("color", name=severity, red=red, green=green, blue=blue)
