"""A stream device's keys, and its records' `io`."""

from typing import Annotated

from pydantic import Field

from stationioc import FilePath, Model

from ..text.model import Terminator


class StreamOptions(Model):
    file: FilePath | None = None
    """The protocol file for the records that name none."""
    terminator: Terminator = ""
    """What ends each line, for protocols that set no terminator."""
    reply_terminator: Terminator | None = None
    """What ends a reply, if it is not the same."""
    hang_up: bool = False
    """With true, each protocol connects anew, as a web server expects."""


class StreamIo(Model):
    protocol: Annotated[str, Field(min_length=1, max_length=1023)] | None = None
    """The name of a protocol, with any arguments in brackets. An input with none gets its value when another record's
    protocol redirects one to it.
    """
    file: FilePath | None = None
    """The protocol file, if it is not the device's."""
