"""A link, as a file describes it."""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stationioc.yamlfile.model import Integer, Model, Period

KINDS = ("serial", "tcp", "udp", "can")
_SERIAL_KEYS = {"baud", "bits", "parity", "stop_bits", "flow"}


def split_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w.-]{1,253}):([0-9]{1,5})", text, re.ASCII)
    if not match or not 0 < int(match[2]) < 65536:
        raise ValueError(f"expected host:port, such as 192.168.1.20:4001, not {text!r}")
    return match[1], int(match[2])


def _address(text: str) -> str:
    split_address(text)
    return text


def _typed(value: object) -> object:
    """python-can has no model that would say what type each of its options has."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if not isinstance(value, str):
        return value
    for parse in (lambda text: int(text, 0), float):
        with suppress(ValueError):
            return parse(value)
    return {"true": True, "false": False}.get(value.lower(), str(value))


def _can(options: dict[str, object]) -> dict[str, object]:
    from can import VALID_INTERFACES

    if options.get("interface") not in tuple(VALID_INTERFACES):
        raise ValueError(f"name an interface of python-can: {', '.join(sorted(VALID_INTERFACES))}")
    return {key: _typed(value) for key, value in options.items()}


Address = Annotated[str, AfterValidator(_address)]


class LinkKeys(Model):
    serial: Annotated[str, Field(min_length=1)] | None = None
    """A serial port such as `/dev/ttyUSB0`, or one of pyserial's URLs."""
    tcp: Address | None = None
    """The address of a device or a terminal server to connect to by TCP."""
    udp: Address | None = None
    """The address of a device to send UDP datagrams to."""
    can: Annotated[dict[str, Any], AfterValidator(_can)] | None = None
    """A CAN bus, given by the options of python-can's `Bus`, as in `{interface: socketcan, channel: can0}`."""
    timeout: Annotated[Period, Field(le=600)] = 1.0
    """How long to wait for a reply."""
    baud: Annotated[Integer, Field(gt=0, le=100_000_000)] = 9600
    """The speed of a serial port, in bits a second."""
    bits: Annotated[Integer, Field(ge=5, le=8)] = 8
    """The number of data bits on a serial port."""
    parity: Literal["none", "even", "odd"] = "none"
    """The parity of a serial port."""
    stop_bits: Annotated[Integer, Field(ge=1, le=2)] = 1
    """The number of stop bits on a serial port."""
    flow: Literal["none", "rtscts", "xonxoff"] = "none"
    """The flow control of a serial port."""
    local_port: Annotated[Integer, Field(ge=1, le=65535)] | None = None
    """The port to send from, for a UDP device that answers to a fixed port."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise ValueError(f"a link has exactly one of {', '.join(KINDS)}")
        foreign = (_SERIAL_KEYS if self.kind != "serial" else set()) | ({"local_port"} if self.kind != "udp" else set())
        if unused := foreign & self.model_fields_set:
            raise ValueError(f"a {self.kind} link has no {', '.join(sorted(unused))}")
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def target(self) -> str:
        return f"{self.can['interface']} {self.can.get('channel', '')}" if self.can else getattr(self, self.kind)


def _http(text: str) -> str:
    text = f"127.0.0.1:{text}" if text.isdecimal() else text
    split_address(text)
    return text


Http = Annotated[str, AfterValidator(_http)]
