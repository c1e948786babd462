"""Python clients that only count the monitor events of B:0 and on. Each prints what it measured, as JSON."""

import asyncio
import json
import os
import sys
import threading
import time
from functools import partial
from importlib import import_module
from typing import Any, NoReturn

counts: list[int] = []  # by PV


def _watch(settling: float, seconds: float) -> NoReturn:
    """In a thread, as an overloaded event loop never comes round to a timer. With no seconds, it only connects."""
    while not all(counts):
        time.sleep(0.05)
    figures = {"connected": time.time(), "starting": time.process_time()}
    if seconds:
        time.sleep(settling)
        first, start, cpu = sum(counts), time.monotonic(), time.process_time()
        time.sleep(seconds)
        figures |= {"events": sum(counts) - first, "seconds": time.monotonic() - start}
        figures["cpu"] = time.process_time() - cpu
    print(json.dumps(figures), flush=True)
    os._exit(0)


async def _aioca(names: list[str]) -> None:
    aioca = import_module("aioca")

    def take(value: object, index: int) -> None:
        counts[index] += 1

    _subscriptions = aioca.camonitor(names, take, format=aioca.FORMAT_TIME, all_updates=True)
    await asyncio.Event().wait()


async def _p4p(names: list[str]) -> None:
    """By its lowest interface, which is its quickest: no unwrapping, and no queue to another thread."""
    from p4p.client.raw import Context

    def take(index: int) -> None:
        while index < len(subscriptions) and subscriptions[index].pop() is not None:
            counts[index] += 1

    context = Context("pva", useenv=True, nt=False)  # without the environment it would search by broadcast
    subscriptions: list[Any] = []
    for index, name in enumerate(names):
        subscriptions.append(context.monitor(name, partial(take, index), "field()record[queueSize=2048]"))
        take(index)
    await asyncio.Event().wait()


if __name__ == "__main__":
    peer, count, *times = sys.argv[1:]
    counts += [0] * int(count)
    threading.Thread(target=_watch, args=[*map(float, times)], daemon=True).start()
    asyncio.run({"aioca": _aioca, "p4p": _p4p}[peer]([f"B:{number}" for number in range(int(count))]))
