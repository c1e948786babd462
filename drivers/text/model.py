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
    terminator: Terminator | None = None
    """Ends what this step sends, in place of the device's."""
    expect: Reply | None = None
    wait: Wait = 0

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
    reply: Reply
    """How the answer begins."""


class TextOptions(Model):
    terminator: Terminator = "\r\n"
    reply_terminator: Terminator | None = None
    """Where it differs. If it is empty, a reply is one datagram, or ends after `read_timeout` of silence."""
    read_timeout: Annotated[Duration, Field(ge=0.001, le=LONGEST_WAIT)] = 0.1
    """The longest gap within a line."""
    extra_input: Literal["error", "ignore"] = "error"
    """What to make of a reply that goes on after its format has ended."""
    array_separator: Bytes = ","
    scpi_codes: bool = True
    """Whether 9.91e37 (not a number), 9.9e37 and -9.9e37 (overload) and infinities are INVALID, and no readings."""
    command_separators: Bytes = ";"
    """Characters that a string put must not have."""
    pause: Wait = 0
    """The least time between a line, in either direction, and the next one sent."""
    errors: Annotated[tuple[Reply, ...], BeforeValidator(_listed, json_schema_input_type=list[str] | str)] = ()
    """How the device's error replies begin."""
    identity: Identity | None = None
    """Asked at each connection. A device that gives another answer is sent nothing else."""
    init: Steps = ()
    """Sent at each connection, after that."""


class TextIo(Model):
    query: Steps = ()
    """Asks for the value."""
    command: Steps = ()
    """Sets it."""
    reply: Reply | None = None
    """Answers the query or, if there is none, the command. With neither, it comes unasked."""
