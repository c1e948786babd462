"""An archiver that is offered more than it can take. Events are counted, since a time would depend on the machine."""

from support import until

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
    per_millisecond, at_the_stop = lab.script(f"""
        import asyncio, os, statistics, time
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

        async def watch(clients, numbers):
            watches = [clients.watch(f"ca://n{{number}}", lambda _: None) for number in numbers]
            while not all(watch.latest for watch in watches) or events < 10 * {COUNT}:
                await asyncio.sleep(0.01)
            return watches

        async def main():
            clients = Clients(dict(os.environ))
            watches = await watch(clients, range(11, {COUNT} + 1))
            ca.cadef.ca_create_subscription = slowly
            watches += await watch(clients, range(1, 11))
            clients.drop(*watches)
            muted = events
            await clients.close()
            print([statistics.median(rates), events - muted])

        events, rates, ca._on_event = 0, [], ca.cadef.event_handler(counted)
        asyncio.run(main())
    """)
    assert per_millisecond < 2  # of the 200 that are offered
    assert at_the_stop <= 2 * COUNT  # a last one for each subscription
