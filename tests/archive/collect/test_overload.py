"""An archiver that is offered more than it can take. Events are counted, since a time would depend on the machine."""

import signal
from itertools import pairwise

import pytest

from stationioc import Archive
from stationioc.records.batch import Flag
from stationioc.serve.loopback import free_port
from support import fetch_json, query, until

COUNT = 400
FLOOD = f"""
    ioc: x
    pollers: {{fast: 2ms}}
    devices:
      d: {{driver: sim, prefix: "", records: {{"n{{1..{COUNT}}}": {{type: ai, scan: fast, io: {{signal: ramp}}}}}}}}
"""


def test_it_starts_answers_and_stops(lab):
    lab.run(FLOOD)
    text = f"{{archiver: a, prefix: 'A:', store: store, groups: {{g: {{pvs: 'n{{1..{COUNT}}}'}}}}}}"
    health = lab.ca(archiver := lab.run(text))
    until(lambda: health.get("A:ioc:connected") == COUNT and health.get("A:ioc:stored"), 60)
    assert archiver.stop() == 0


def test_events_give_way_to_subscribing_and_end_at_once_at_a_stop(lab):
    lab.run(FLOOD)
    lab.run("{ioc: y, records: {'calm{1..10}': {type: ao, val: 1}}}")  # whose answers do not wait behind the flood
    per_millisecond, at_the_stop = lab.script(f"""
        import asyncio, ctypes, os, statistics, time
        from stationioc.clients import ca
        from stationioc.clients.clients import Clients

        def counted(arguments):
            global events
            events += 1
            ca._event(arguments)

        def slowly(*arguments, subscribe=ca.cadef.ca_create_subscription):
            before, start = events, time.monotonic()
            time.sleep(0.02)
            rates.append((events - before) / (time.monotonic() - start) / 1000)
            subscribe(*arguments)

        async def watch(clients, name, count):
            watches = [clients.watch(f"ca://{{name}}{{number + 1}}", lambda _: None) for number in range(count)]
            while not all(watch.latest for watch in watches) or events < 10 * {COUNT}:
                await asyncio.sleep(0.01)
            return watches

        async def main():
            clients = Clients(dict(os.environ))
            watches = await watch(clients, "n", {COUNT} - 10)
            ca.cadef.ca_create_subscription = slowly
            watches += await watch(clients, "calm", 10)
            clients.drop(*watches)
            muted = events
            await clients.close()
            print([statistics.median(rates), events - muted])

        events, rates = 0, []
        ca._on_event = ctypes.cast(ctypes.CFUNCTYPE(None, ca._EventArguments)(counted), ca.cadef.event_handler)
        asyncio.run(main())
    """)
    assert per_millisecond < 2  # of the 200 that are offered
    assert at_the_stop <= 2 * COUNT  # a last one for each subscription


def counting(count):
    return "".join(f'record(calc, "n{n}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}\n' for n in range(count))


@pytest.mark.parametrize("protocol", ["ca", "pva"])
def test_falling_behind_raises_an_alarm_and_is_marked(lab, protocol):
    lab.c_ioc(counting(100))
    pvs, port = f"'{protocol}://n{{0..99}}'", free_port()
    archiver = lab.run(f"{{archiver: a, prefix: 'A:', store: store, http: {port}, groups: {{g: {{pvs: {pvs}}}}}}}")
    health, source, archive = lab.ca(archiver), lab.ca(), Archive(lab.folder / "store")
    until(lambda: health.get("A:ioc:connected") == 100 and len(archive.read("n7")) > 3)
    archiver.send(signal.SIGSTOP)
    frozen = source.get("n7")
    until(lambda: source.get("n7") > frozen + 12)
    archiver.send(signal.SIGCONT)
    until(lambda: health.alarm("A:ioc:behind") == ("MINOR", "SOFT"))
    until(
        lambda: archive.read("n7")["flags"][-1].as_py() == 0 and archive.read("n7")["value"][-1].as_py() > frozen + 20
    )
    (reply,) = fetch_json(port, "/retrieval/data/getData.json", pv="n7", start="2020-01-01T00:00:00Z")
    served = source.get("n7")
    archiver.send(signal.SIGHUP)
    until(lambda: source.get("n7") > served + 3)
    assert archiver.stop() == 0
    printed = query(lab.folder / "store", "n7", "--flags")[:-1]  # without the gap at the stop
    rows = [{key: float(row[key]) for key in ("value", "flags")} for row in printed]
    marked = [row["value"] for row in rows if row["flags"] == Flag.BEHIND]
    assert frozen + 5 in marked or frozen + 5 not in [row["value"] for row in rows]
    assert marked and rows[0]["flags"] == 0
    assert {event["val"] for event in reply["data"]}.issuperset(marked[:3])
    # Only a marked sample may follow a skipped one; the reload and the stop lose nothing that was buffered.
    assert all(new["value"] == old["value"] + 1 or new["value"] in marked for old, new in pairwise(rows))
    assert rows[-1]["value"] >= served + 3


def test_the_state_of_a_thread_is_kept_until_it_has_ended(lab):
    lab.c_ioc(counting(1))
    kept, most = lab.script("""
        import asyncio, os, sys, threading
        from stationioc.clients import threads
        from stationioc.clients.clients import Clients
        from stationioc.clients.sink import Watch

        class Counter(Watch):
            def sample(self, *details):
                local.count = getattr(local, "count", 0) + 1
                counts.append(local.count)
                local.mark = getattr(local, "mark", None) or Mark()
                super().sample(*details)

        class Mark:
            def __del__(self):
                freed.append(1)

        async def main():
            while len(freed) < 2:
                clients, heard = Clients(dict(os.environ)), len(counts)
                clients.subscribe("pva", Counter("n0", lambda _: None))
                while len(counts) < heard + 2:
                    await asyncio.sleep(0.01)
                await clients.close()
            print([max(counts), len(threads._states)])

        local, counts, freed = threading.local(), [], []
        asyncio.run(asyncio.wait_for(main(), 20))
    """)
    assert kept >= 2 and most <= 3
