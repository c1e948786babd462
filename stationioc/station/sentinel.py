"""A small program that ends its parent when the lines on its standard input stop. Each says how long that may be.

It is a process, since a thread cannot act while another keeps the interpreter's lock. It counts its own turns and
not the clock, and none while its parent is stopped, since a suspended host or process is at no fault.
"""

import os
import select
import signal
import sys
import time

LONGEST_DUMP = 5.0


def watch(parent: int, limit: float) -> None:
    quiet = 0
    while quiet < limit:
        if select.select([0], [], [], 1)[0]:
            if not (lines := os.read(0, 2**16).split()):
                return
            quiet, limit = 0, float(lines[-1])
        elif os.getppid() != parent:
            return
        else:
            quiet = 0 if _is_stopped(parent) else quiet + 1
    if select.select([], [2], [], 0)[1]:
        now = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime())
        os.write(
            2, f"{now} ERROR the event loop has stood still for {limit:g} s; each thread's stack follows\n".encode()
        )
    os.kill(parent, signal.SIGABRT)
    if not select.select([0], [], [], LONGEST_DUMP)[0] and os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)


def _is_stopped(process: int) -> bool:
    try:
        with open(f"/proc/{process}/stat", "rb") as status:  # noqa: PTH123 - it imports as little as it can
            return status.read().rpartition(b")")[2].split()[0] in (b"T", b"t")
    except OSError:
        return False


if __name__ == "__main__":
    watch(int(sys.argv[1]), float(sys.argv[2]))
