"""The types of fields, as annotations: each validates a file's text, and says what clients and links see."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated

from annotated_types import GroupedMetadata
from pydantic import BeforeValidator, Field

from stationioc.epics import Severity
from stationioc.features.database.links import link_text
from stationioc.layout.values import INTEGER_RANGES, ValueType
from stationioc.yamlfile.model import Integer, choices_schema, one_of

DOUBLE, STRING = ValueType("float64"), ValueType("string")
UCHAR, SHORT, USHORT, LONG, ULONG = map(ValueType, ("uint8", "int16", "uint16", "int32", "uint32"))

Declarations = dict[str, tuple[object, object]]  # by key: an annotation and a default


class Mark(Enum):
    PP = auto()  # a put processes a Passive record
    PROPERTY = auto()  # a put is an event for DBE_PROPERTY
    FIXED = auto()  # nothing can put to it
    IN = auto()
    OUT = auto()
    FORWARD = auto()


PP, PROPERTY, FIXED = Mark.PP, Mark.PROPERTY, Mark.FIXED


@dataclass(frozen=True)
class Dbf(GroupedMetadata):
    kind: ValueType | None  # None: that of the record's value

    def __iter__(self) -> Iterator[object]:
        if self.kind and self.kind.labels:
            yield one_of("choice", self.kind.labels)
            yield choices_schema(self.kind.labels)
        elif self.kind and self.kind.element == "string":
            yield Field(max_length=self.kind.size)
        elif self.kind and (bounds := INTEGER_RANGES.get(self.kind.element)):
            yield Field(ge=bounds[0], le=bounds[1])


def menu(*choices: str) -> Dbf:
    return Dbf(ValueType("enum", size=len(choices), labels=choices))


def chars(size: int) -> Dbf:
    return Dbf(ValueType("string", size=size))


def each(pattern: str, letters: Iterable[str], annotation: object, default: object) -> Declarations:
    """A series of fields, such as INPA to INPU."""
    return {pattern.format(letter).lower(): (annotation, default) for letter in letters}


def _yes_or_no(value: object) -> object:
    return {"true": "YES", "false": "NO"}.get(str(value).lower(), value)


Double = Annotated[float, Dbf(DOUBLE)]
Uchar = Annotated[Integer, Dbf(UCHAR)]
Short = Annotated[Integer, Dbf(SHORT)]
Ushort = Annotated[Integer, Dbf(USHORT)]
Long = Annotated[Integer, Dbf(LONG)]
Ulong = Annotated[Integer, Dbf(ULONG)]
String = Annotated[str, Dbf(STRING)]
AsValue = Dbf(None)
AsYesOrNo = BeforeValidator(_yes_or_no)
YesNo = Annotated[str, menu("NO", "YES"), AsYesOrNo]
SEVERITIES = menu(*Severity.__members__)
Sevr = Annotated[str, SEVERITIES]

_Link = Annotated[str, chars(1023), BeforeValidator(link_text, json_schema_input_type=object), FIXED]
InLink = Annotated[_Link, Mark.IN]
OutLink = Annotated[_Link, Mark.OUT]
ForwardLink = Annotated[_Link, Mark.FORWARD]
