"""Child processes that serve, for the demo and the benchmarks."""

import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO

from stationioc.errors import StationError

STATIONIOC = (sys.executable, "-P", "-m", "stationioc.tools")  # -P: the working folder may hold our source
LONGEST_START = 120.0
LONGEST_STOP = 30.0


@contextmanager
def serving(
    command: Sequence[str], environment: Mapping[str, str], ready: str = "ready", quiet: bool = False
) -> Iterator["subprocess.Popen[str]"]:
    """Run a server from when it prints `ready` until the block ends. With `quiet`, read its stderr too."""
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT if quiet else None,
        text=True,
        errors="replace",
    ) as process:
        outcome: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=_watch, args=(process.stdout, ready, outcome), daemon=True).start()
        try:
            try:
                last_words = outcome.get(timeout=LONGEST_START)
            except queue.Empty:
                last_words = f"not ready after {LONGEST_START:g} s"
            if last_words is not None:
                words = command[command.index("-m") + 1 :] if "-m" in command else command
                raise StationError(f"{' '.join(words)} did not start{last_words and ': '}{last_words}")
            yield process
        finally:
            process.terminate()
            try:
                process.wait(LONGEST_STOP)
            except subprocess.TimeoutExpired:
                process.kill()


def _watch(output: IO[str], ready: str, outcome: "queue.Queue[str | None]") -> None:
    line = ""
    with suppress(ValueError):  # closed as the block ends
        for line in output:
            if ready in line and outcome.empty():
                outcome.put(None)
    outcome.put(line.strip())
