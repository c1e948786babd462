"""A stream device's keys, and its records' `io`."""

from typing import Annotated

from pydantic import Field

from stationioc import FilePath, Model

from ..text.model import Terminator


class StreamOptions(Model):
    file: FilePath | None = None
    """The protocol file of the records that name none."""
    terminator: Terminator = ""
    """The port's own, for protocols that set none."""
    reply_terminator: Terminator | None = None
    """Where it differs."""
    hang_up: bool = False
    """Connect anew for each protocol, as a web server expects."""


class StreamIo(Model):
    protocol: Annotated[str, Field(min_length=1, max_length=1023)] | None = None
    """A name, and any arguments in brackets. An input with none gets its value by another record's redirection."""
    file: FilePath | None = None
