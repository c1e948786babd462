"""The PB format: protobuf messages, one to a line."""

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import Message

from stationioc.archive.store.samples import Stored
from stationioc.records.batch import MetadataKey

_Field = descriptor_pb2.FieldDescriptorProto

STRING, SHORT, FLOAT, ENUM, BYTE, INT, DOUBLE = range(7)
ARRAY = 7  # added to an element's type
KINDS = ("string", "int16", "float32", "enum", "int8", "int32", "float64")
_VALUES = ("STRING", "SINT32", "FLOAT", "SINT32", "BYTES", "SFIXED32", "DOUBLE")
_OF_KIND = {kind: number for number, kind in enumerate(KINDS)} | {"json": STRING, "uint16": INT, "uint8": SHORT}

# Metadata keys, by the names of their headers.
_KEYS: list[MetadataKey] = ["egu", "prec", "lopr", "hopr", "low", "high", "lolo", "hihi", "drvl", "drvh", "desc"]
HEADERS = {key.upper(): key for key in _KEYS}

_ESCAPED = re.compile(rb"\x1b([\x01-\x03])")
_UNESCAPED = {b"\x01": b"\x1b", b"\x02": b"\n", b"\x03": b"\r"}


class Event(NamedTuple):
    time: int
    value: Stored
    severity: int = 0
    status: int = 0
    fields: tuple[tuple[str, str], ...] = ()


def type_of(kind: str) -> int:
    """The protocol has no 64-bit or unsigned types, so those go as the next that is wider, or as doubles."""
    if kind == "uint8[]":
        return ARRAY + BYTE
    return _OF_KIND.get(kind.removesuffix("[]"), DOUBLE) + ARRAY * kind.endswith("[]")


def escape(message: Message) -> bytes:
    data: bytes = message.SerializeToString()
    return data.replace(b"\x1b", b"\x1b\x01").replace(b"\n", b"\x1b\x02").replace(b"\r", b"\x1b\x03") + b"\n"


def unescape(line: bytes) -> bytes:
    return _ESCAPED.sub(lambda match: _UNESCAPED[match[1]], line) if b"\x1b" in line else line


def payload_info(**fields: object) -> Message:
    return _classes()["PayloadInfo"](**fields)


def sample_class(number: int) -> type[Message]:
    return _classes()[f"Sample{number}"]


@cache
def _classes() -> dict[str, type[Message]]:
    # In a pool of its own: the clients' libraries each claim the package EPICS in the default one.
    file = descriptor_pb2.FileDescriptorProto(name="appliance.proto", package="stationioc", syntax="proto2")

    def add(name: str, fields: Iterable[tuple[int, str, str, str]]) -> None:
        message = file.message_type.add(name=name)
        for number, label, kind, key in fields:
            field = message.field.add(name=key, number=number, label=getattr(_Field, f"LABEL_{label}"))
            field.type = getattr(_Field, f"TYPE_{kind}")
            if kind == "MESSAGE":
                field.type_name = ".stationioc.FieldValue"
            elif label == "REPEATED" and kind != "STRING":
                field.options.packed = True

    add("FieldValue", [(1, "REQUIRED", "STRING", "name"), (2, "REQUIRED", "STRING", "val")])
    head = [(1, "REQUIRED", "INT32", "type"), (2, "REQUIRED", "STRING", "pvname"), (3, "REQUIRED", "INT32", "year")]
    add("PayloadInfo", [*head, (4, "OPTIONAL", "INT32", "elementCount"), (15, "REPEATED", "MESSAGE", "headers")])
    for number in range(2 * ARRAY):
        repeated = number >= ARRAY and number != ARRAY + BYTE
        add(
            f"Sample{number}",
            [
                (1, "REQUIRED", "UINT32", "secondsintoyear"),
                (2, "REQUIRED", "UINT32", "nano"),
                (3, "REPEATED" if repeated else "REQUIRED", _VALUES[number % ARRAY], "val"),
                (4, "OPTIONAL", "INT32", "severity"),
                (5, "OPTIONAL", "INT32", "status"),
                (6, "OPTIONAL", "UINT32", "repeatcount"),
                (7, "REPEATED", "MESSAGE", "fieldvalues"),
                (8, "OPTIONAL", "BOOL", "fieldactualchange"),
            ],
        )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    names = [message.name for message in file.message_type]
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"stationioc.{name}")) for name in names}
