"""python -m THIS PACKAGE COUNT: the benchmarks' records, served in the way that the package's manual suggests."""

import asyncio
import sys
import time
from collections.abc import Callable


def _keep_counting(post: Callable[[float], None]) -> None:
    print("serving", flush=True)
    due, value = time.monotonic(), 0.0
    while True:
        post(value := value + 1)
        due = max(due + 0.1, time.monotonic())
        time.sleep(max(due - time.monotonic(), 0))


def serve_softioc(count: int) -> None:
    from softioc import asyncio_dispatcher, builder, imports, softioc

    builder.SetDeviceName("B")
    records = [builder.aIn(str(number), HIGH=1e9, HSV="MINOR") for number in range(count)]
    builder.aOut("set", initial_value=0)
    builder.LoadDatabase()
    imports.dbCore.callbackSetQueueSize(max(2000, 20 * count))  # or a scan overflows it, and records stop for good
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())

    def post(value: float) -> None:
        for record in records:
            record.set(value)

    _keep_counting(post)


def serve_p4p(count: int) -> None:
    from p4p.nt import NTScalar
    from p4p.server import Server
    from p4p.server.thread import SharedPV

    kind = NTScalar("d")
    pvs = {f"B:{number}": SharedPV(nt=kind, initial=0.0) for number in range(count)}

    def post(value: float) -> None:
        now = time.time()
        for pv in pvs.values():
            pv.post(value, timestamp=now)

    with Server([pvs]):
        _keep_counting(post)


def serve_caproto(count: int) -> None:
    from caproto import ChannelDouble
    from caproto.asyncio.server import run

    counters = {f"B:{number}": ChannelDouble(value=0.0) for number in range(count)}

    async def keep_counting(_: object) -> None:
        print("serving", flush=True)
        while counters:
            due = time.monotonic() + 0.1
            for channel in counters.values():
                await channel.write(channel.value + 1)
            await asyncio.sleep(due - time.monotonic())

    run({**counters, "B:set": ChannelDouble(value=0.0)}, interfaces=["127.0.0.1"], startup_hook=keep_counting)


if __name__ == "__main__":
    {"softioc": serve_softioc, "p4p": serve_p4p, "caproto": serve_caproto}[sys.argv[1]](int(sys.argv[2]))
