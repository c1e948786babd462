"""Making a group from what a file names."""

import asyncio
import inspect
import json
import re
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from caproto import ChannelData

from stationioc.errors import StationError, reason

from .model import CaprotoOptions

LONGEST_BUILD = 30.0
_NO_PVS = "it has no PVs, and those that are made up when a client asks cannot be served"
_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")


class HostedGroup(NamedTuple):
    pvdb: Mapping[str, Any]  # the group's own, which it may add to
    prefix: str  # that the names in it have
    startup_hook: Callable[[Any], Any] | None
    loop: asyncio.AbstractEventLoop  # which its constructor may have asked for


def build(options: CaprotoOptions, prefix: str) -> HostedGroup:
    """In a daemon thread, so that the threads which a constructor starts do not keep the process from ending."""
    built: Future[HostedGroup] = Future()

    def work() -> None:
        asyncio.set_event_loop(loop := asyncio.new_event_loop())
        try:
            built.set_result(_build(options, prefix, loop))
        except (Exception, SystemExit) as error:
            loop.close()
            built.set_exception(StationError(f"cannot make the group: {reason(error)}"))

    threading.Thread(target=work, name="caproto group", daemon=True).start()
    if not wait([built], LONGEST_BUILD).done:
        raise StationError(f"the group's constructor has not returned in {LONGEST_BUILD:g} s")
    return built.result()


def _build(options: CaprotoOptions, prefix: str, loop: asyncio.AbstractEventLoop) -> HostedGroup:
    group: Any = options.group
    # caproto takes braces in a prefix for macros.
    usual: dict[str, object] = {"prefix": prefix.replace("{", "{{").replace("}", "}}")}
    usual |= {"macros": dict(options.macros)} if options.macros else {}
    if isinstance(group, type) and issubclass(group, Mapping):
        raise StationError(_NO_PVS)
    if callable(group):
        group = _call(group, usual, options.arguments)
    elif options.arguments:
        raise StationError("only a class or a function takes arguments")
    if isinstance(group, type):
        group = _call(group, usual, {})
    pvdb = getattr(group, "pvdb", group)
    if not isinstance(pvdb, Mapping) or not all(isinstance(each, ChannelData) for each in pvdb.values()):
        raise StationError(f"expected a PVGroup or a dictionary of PVs, not {type(group).__name__}")
    if not pvdb:
        raise StationError(_NO_PVS)
    own_prefix = getattr(group, "prefix", None) or (prefix if all(name.startswith(prefix) for name in pvdb) else "")
    return HostedGroup(pvdb, own_prefix, getattr(group, "__ainit__", None), loop)


def _call(maker: Callable[..., object], usual: Mapping[str, object], arguments: Mapping[str, object]) -> object:
    parameters = inspect.signature(maker).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    keywords = {name: value for name, value in usual.items() if takes_any or name in parameters}
    for name, value in arguments.items():
        wanted = parameters.get(name)
        is_text = wanted is not None and (wanted.annotation in (str, "str") or isinstance(wanted.default, str))
        keywords[name] = str(value) if is_text and isinstance(value, str) else _typed(value)
    return maker(**keywords)


def _typed(value: object) -> object:
    """Every scalar of a file is text. One that is written as a number, or as true or false, becomes that."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, str):
        return json.loads(value) if _LITERAL.fullmatch(value) else str(value)
    return value
