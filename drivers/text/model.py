"""A text device's keys, and its records' `io`."""

from functools import partial
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from stationioc import Duration, Model

from .escapes import to_bytes
from .syntax import parse

MAX_STEPS = 32
LONGEST_WAIT = 2.0  # the link is held meanwhile


def _format(text: str, sent: bool) -> str:
    parse(text, sent=sent)
    return text


def _bytes(text: str) -> str:
    if "\\" in text and len(text) > 1:
        raise ValueError(f'{text} is taken letter by letter; put it in double quotes: "{text}"')
    to_bytes(text)
    return text


def _terminator(text: str) -> str:
    if text.upper().replace(" ", "") in ("CR", "LF", "NL", "CRLF"):
        raise ValueError(r'write the characters in double quotes: "\r" for CR, "\n" for LF')
    return text


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _step(value: object) -> object:
    return {"send": value} if isinstance(value, str) else value


Request = Annotated[str, AfterValidator(partial(_format, sent=True))]
Reply = Annotated[str, AfterValidator(partial(_format, sent=False))]
Bytes = Annotated[str, Field(max_length=16), AfterValidator(_bytes)]
Terminator = Annotated[Bytes, AfterValidator(_terminator)]
Wait = Annotated[Duration, Field(ge=0, le=LONGEST_WAIT)]


class TextStep(Model):
    """Its keys take effect in this order."""

    send: Request | None = None
    """The line to send, written as a format."""
    terminator: Terminator | None = None
    """What ends that line, if it is not the device's terminator."""
    expect: Reply | None = None
    """A format that the next line from the device must match."""
    wait: Wait = 0
    """How long to wait before going on."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.send is None and self.terminator is not None:
            raise ValueError("a step's terminator ends what it sends, and this one sends nothing")
        if self.send is None and self.expect is None and not self.wait:
            raise ValueError("a step has send, expect or wait")
        return self


_Step = Annotated[TextStep, BeforeValidator(_step, json_schema_input_type=TextStep | str)]
Steps = Annotated[
    tuple[_Step, ...], Field(max_length=MAX_STEPS), BeforeValidator(_listed, json_schema_input_type=list[_Step] | _Step)
]


class Identity(Model):
    query: Steps
    """What to ask, such as `*IDN?`."""
    reply: Reply
    """How the answer must begin."""


class TextOptions(Model):
    terminator: Terminator = "\r\n"
    """What ends each line."""
    reply_terminator: Terminator | None = None
    """What ends a reply, if it is not the same. If it is empty, a reply is one datagram, or ends after `read_timeout`
    of silence.
    """
    read_timeout: Annotated[Duration, Field(ge=0.001, le=LONGEST_WAIT)] = 0.1
    """The longest silence within a reply that has no terminator, or within a line that comes unasked."""
    extra_input: Literal["error", "ignore"] = "error"
    """Whether a reply that goes on after its format has ended is an error."""
    array_separator: Bytes = ","
    """What stands between the elements of an array."""
    scpi_codes: bool = True
    """Whether infinities and SCPI's codes make a record INVALID: 9.91e37 for not a number, and ±9.9e37 for overload."""
    command_separators: Bytes = ";"
    """A put of text that has one of these characters is refused, since it could add a second command."""
    pause: Wait = 0
    """The least time between a line, in either direction, and the next one sent."""
    errors: Annotated[tuple[Reply, ...], BeforeValidator(_listed, json_schema_input_type=list[str] | str)] = ()
    """How the device's error replies begin. Such a reply fails the read or the put."""
    identity: Identity | None = None
    """A question to ask at each connection. A device that gives another answer is sent nothing else."""
    init: Steps = ()
    """What to send at each connection, once the identity has been checked."""


class TextIo(Model):
    query: Steps = ()
    """What to send to ask for the value, such as `KRDG? A`."""
    command: Steps = ()
    """What to send to set the value, with a converter in its place, as in `SETP 1,%.2f`."""
    reply: Reply | None = None
    """The format of the answer, such as `%f`. It answers the query or, if there is none, the command. With neither, it
    is a line that the device sends unasked.
    """
