"""Has a process whose event loop stands still ended, with every thread's stack, so that it is started again."""

import asyncio
import faulthandler
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

LONGEST_START = 300
BEAT = 0.5


class StallGuard:
    def __init__(self) -> None:
        with suppress(RuntimeError):  # there is no stderr
            faulthandler.enable(2)
        program = str(Path(__file__).with_name("sentinel.py"))
        self._sentinel = subprocess.Popen(
            [sys.executable, "-I", "-S", program, str(os.getpid()), str(LONGEST_START)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
        self._next: asyncio.TimerHandle | None = None

    def beat(self, limit: Callable[[], float]) -> None:
        """From now on the loop may stand still for `limit()` seconds."""
        assert self._sentinel.stdin
        os.set_blocking(self._sentinel.stdin.fileno(), False)
        with suppress(OSError):
            self._sentinel.stdin.write(b"%g\n" % limit())
        self._next = asyncio.get_running_loop().call_later(BEAT, self.beat, limit)

    def close(self) -> None:
        if self._next:
            self._next.cancel()
        self._sentinel.kill()
        self._sentinel.communicate()
