"""An IOC in a thread of its own, for a program that has no event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, Literal, Self, TypeVar

from stationioc.embedding.asynchronous import AsyncIoc
from stationioc.embedding.source import Source
from stationioc.embedding.updates import Update, Updates
from stationioc.errors import StationError

LONGEST_STOP = 20.0

T = TypeVar("T")


class ThreadedIoc:
    """An IOC that runs in a thread of its own, for a program that has no event loop. Any thread may use it.

    It starts when it is made, and runs until it is closed or its `with` block ends. The arguments are those of
    `AsyncIoc`.
    """

    def __init__(
        self,
        source: Source,
        *,
        macros: Mapping[str, object] | None = None,
        drivers: Mapping[str, type] | None = None,
        simulators: bool | Mapping[str, type] = False,
        simulate: bool = False,
        state: str | os.PathLike[str] | Literal[False] | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self._ioc = ioc = AsyncIoc(
            source,
            macros=macros,
            drivers=drivers,
            simulators=simulators,
            simulate=simulate,
            state=state,
            environment=environment,
        )
        self._loop = asyncio.new_event_loop()
        self._stopped = False
        self._mutex = threading.Lock()  # so that nothing is asked of a loop that will not answer
        with ExitStack() as stack:
            stack.callback(self._loop.close)
            thread = threading.Thread(target=self._loop.run_forever, name="ioc", daemon=True)
            thread.start()
            stack.callback(thread.join, LONGEST_STOP)
            stack.callback(self._end_loop)
            self._run(ioc.__aenter__())
            stack.callback(lambda: self._run(ioc.__aexit__()))
            self._resources = stack.pop_all()
        self.macros = ioc.macros
        """The macros that it was given, with their values as text."""
        self.env = ioc.env
        """The EPICS variables with which a client finds this IOC."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the IOC. Raises `StationError` if something could not be saved."""
        self._resources.close()

    def _end_loop(self) -> None:
        with self._mutex:
            self._stopped = True
        ending = asyncio.run_coroutine_threadsafe(_end_other_tasks(), self._loop)
        ending.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._loop.stop))

    def _run(self, work: Coroutine[object, object, T]) -> T:
        """The IOC bounds each of these waits itself: a put by its device's `put_timeout`, for one."""
        with self._mutex:
            if self._stopped:
                work.close()
                raise StationError("the IOC has stopped")
            answer = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return answer.result()
        except CancelledError:
            raise StationError("the IOC has stopped") from None

    def _call(self, action: Callable[..., T], *arguments: str) -> T:
        async def call() -> T:
            return action(*arguments)

        return self._run(call())

    def read(self, name: str) -> Update:
        """Return the value of a record or a field, with its time and alarm. The name may lack the IOC's prefix."""
        return self._call(self._ioc.read, name)

    def get(self, name: str) -> Any:
        """Return the value alone. A state is given as its label, if it has one."""
        return self.read(name).value

    def put(self, name: str, value: object) -> None:
        """Write a value as a client would, and wait for completion or raise `Refused`. No access rule applies."""
        self._run(self._ioc.put(name, value))

    def watch(self, *names: str) -> Updates:
        """Return an iterator that gives each PV's present value, and then each change that a monitor would get."""
        return self._call(self._ioc.watch, *names)

    def reload(self) -> None:
        """Read the files again. If they have faults, it raises `StationError` and nothing changes."""
        self._run(self._ioc.reload())

    def sim(self, command: str) -> Any:
        """Give the simulators a command of `stationioc sim`, such as `cut` or `set oven temp 30`."""
        return self._run(self._ioc.sim(command))


async def _end_other_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
