"""Running records that process each other. They are generators, so a chain of any length needs no stack."""

import asyncio
import logging
from collections.abc import Callable, Generator
from functools import partial
from types import GeneratorType
from typing import TypeVar

T = TypeVar("T")
Resume = Callable[[], None]
Wait = Callable[[Resume], object]
# A record yields another's steps, to have them run first; or a `Wait`, to let its caller go on until it is resumed.
Steps = Generator["Steps[None] | Wait", None, T]

MOST_AT_ONCE = 100_000  # steps, after which clients get a turn

log = logging.getLogger(__name__)


def run(*steps: Steps[None]) -> None:
    stack = list(steps)
    for _ in range(MOST_AT_ONCE):
        try:
            request = next(stack[-1], None)
        except Exception:
            log.exception("a record could not be processed")
            request = None
        if isinstance(request, GeneratorType):
            stack.append(request)
            continue
        left = stack.pop()
        if callable(request):
            request(partial(run, left))
        if not stack:
            return
    asyncio.get_running_loop().call_soon(run, *stack)
