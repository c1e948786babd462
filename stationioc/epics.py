"""Constants of EPICS base."""

from enum import IntEnum
from typing import Final

EPOCH: Final = 631_152_000 * 10**9  # 1990 in Unix nanoseconds: the time of a record that was never processed

# Usable bytes.
MAX_NAME: Final = 60
MAX_STRING: Final = 39
MAX_LABEL: Final = 25
MAX_STATES: Final = 16

DBE_VALUE: Final = 1
DBE_LOG: Final = 2
DBE_ALARM: Final = 4
DBE_PROPERTY: Final = 8


class Severity(IntEnum):
    """How serious an alarm is, with the numbers that EPICS uses."""

    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


class Status(IntEnum):
    """What has caused an alarm, with the numbers that EPICS uses."""

    NO_ALARM = 0
    READ = 1
    WRITE = 2
    HIHI = 3
    HIGH = 4
    LOLO = 5
    LOW = 6
    STATE = 7
    COS = 8
    COMM = 9
    TIMEOUT = 10
    HWLIMIT = 11
    CALC = 12
    SCAN = 13
    LINK = 14
    SOFT = 15
    BAD_SUB = 16
    UDF = 17
    DISABLE = 18
    SIMM = 19
    READ_ACCESS = 20
    WRITE_ACCESS = 21


PASSIVE: Final = "Passive"
IO_INTR: Final = "I/O Intr"
BASE_PERIODS: Final = {
    "10 second": 10.0,
    "5 second": 5.0,
    "2 second": 2.0,
    "1 second": 1.0,
    ".5 second": 0.5,
    ".2 second": 0.2,
    ".1 second": 0.1,
}
BASE_SCANS: Final = (PASSIVE, "Event", IO_INTR, *BASE_PERIODS)

FORMS: Final = ("Default", "String", "Binary", "Decimal", "Hex", "Exponential", "Engineering")

# FTVL's menu, and the element type of each choice.
ELEMENTS: Final = {
    "STRING": "string",
    "CHAR": "int8",
    "UCHAR": "uint8",
    "SHORT": "int16",
    "USHORT": "uint16",
    "LONG": "int32",
    "ULONG": "uint32",
    "INT64": "int64",
    "UINT64": "uint64",
    "FLOAT": "float32",
    "DOUBLE": "float64",
}


def status_name(code: int) -> str:
    """Another server may send a code past the last."""
    return Status(min(code, max(Status))).name
