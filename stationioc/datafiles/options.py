"""The options that settle what a table leaves open."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from stationioc.datafiles.clock import EPOCHS, ORDERS, find_zone
from stationioc.yamlfile.model import Integer, Model, OneOrMore, choices_schema, one_of

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "blanks": " "}
DECIMALS = {"point": ".", "comma": ","}
PASSES = ("first", "second")


def _by_name(what: str, marks: dict[str, str]) -> BeforeValidator:
    """Accepts a character in place of its name."""
    names = {mark: name for name, mark in marks.items()}
    choose = one_of(what, marks).func
    return BeforeValidator(lambda value: choose(names.get(str(value), value)))  # type: ignore[call-arg]


def _time_format(text: str) -> str:
    if "%" in text:
        return text
    if text.lower() not in EPOCHS:
        raise ValueError(f"{text!r} is not a time format; use {', '.join(EPOCHS)}, or a pattern like '%Y %j %H:%M'")
    return text.lower()


def _timezone(text: str) -> str:
    find_zone(text)
    return text


Line = Annotated[Integer, Field(ge=1)]
Delimiter = Annotated[str, _by_name("delimiter", DELIMITERS), choices_schema([*DELIMITERS, *DELIMITERS.values()])]
DecimalMark = Annotated[str, _by_name("decimal mark", DECIMALS), choices_schema([*DECIMALS, *DECIMALS.values()])]


class TableOptions(Model):
    """Each is found from the file unless it is given."""

    encoding: Annotated[str, Field(pattern=r"^[\w -]+$")] | None = None
    """The file's encoding, such as cp1251. It is needed only if it is neither Unicode nor Windows-1252."""
    delimiter: Delimiter | None = None
    """What stands between cells. By default it is found from the file."""
    decimal: DecimalMark | None = None
    """The decimal mark. By default it is found from the file."""
    header_line: Annotated[Integer, Field(ge=0)] | None = None
    """The number of the line that names the columns, or 0 if none does. By default it is found from the file."""
    first_line: Line | None = None
    """The number of the line with the first row to read."""
    last_line: Line | None = None
    """The number of the line with the last row to read."""
    time_columns: Annotated[tuple[str, ...], OneOrMore] = ()
    """The columns that together give a row's time, by name or number, with the date first."""
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    """How times are written: unix, unix_ms, unix_us, unix_ns, labview, excel, mjd, or a strptime pattern."""
    date_order: Annotated[str, one_of("date order", ORDERS), choices_schema(ORDERS)] | None = None
    """The order of day, month and year. It is needed only if the rows leave it in doubt."""
    timezone: Annotated[str, AfterValidator(_timezone)] | None = None
    """The zone of times that state none, such as Asia/Yerevan or +04:00. By default it is the header's, or else UTC."""
    repeated_hour: Annotated[str, one_of("choice", PASSES), choices_schema(PASSES)] | None = None
    """Which pass is meant in the hour that repeats when summer time ends, if the rows do not show it."""
    missing: Annotated[tuple[str, ...], OneOrMore] = ()
    """More ways in which the file writes a missing value, such as -9999."""
    series_columns: Annotated[tuple[str, ...], OneOrMore] = ()
    """The columns that say which series a row belongs to, by name or number. Write none if there is only one series."""
    text_columns: Annotated[tuple[str, ...], OneOrMore] = ()
    """The columns or series that are imported as text, although they have numbers in them."""
