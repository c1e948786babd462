"""Giving one database and the same puts to the C IOC of EPICS base and to ours, and noting all that each does."""

import caproto

from support import C_IOC, CaClient, until

SYNC = 'record(ao, "sync") {}\n'
MOST_IN_ORDER = 24  # base keeps the order of events only within one queue, which serves about thirty monitors


class Listener(CaClient):
    """It keeps the order of the events of all its monitors."""

    def __init__(self, port):
        self.log, self.names = [], {}
        super().__init__(port)

    def _take(self, command):
        super()._take(command)
        if isinstance(command, caproto.EventAddResponse) and command.subscriptionid in self.names:
            self.log.append(command)

    def follow(self, pv, mask):
        self.names[self.monitor(pv, mask)[0].subscriptionid] = f"{pv} {mask}"

    def news(self):
        """The events since the last call."""
        count = len(self.log)
        events, self.log[:count] = self.log[:count], []
        return [(self.names[event.subscriptionid], *state(event)) for event in events]

    def send_and_wait(self, pv, value, active):
        errors = len(self.errors)
        self.start_put(pv, value, notify=False)
        until(lambda: not self.get(active), step=0.0003)
        return len(self.errors) == errors

    def is_scalar(self, pv):
        """Base reads text, arrays and the value of an mbbo only as it sends their events."""
        channel = self.channel(pv)
        is_mbbo = "." not in pv and self.get(f"{pv}.RTYP") == "mbbo"
        return channel.native_data_count == 1 and channel.native_data_type != 0 and not is_mbbo


def state(response):
    if not response.status.success:
        return ("failed",)
    data = [
        item.replace(b"-nan", b"nan") if isinstance(item, bytes) else repr(item.item() + 0) for item in response.data
    ]
    data = data or [b""] * (response.data_type % 7 == 0)
    head = response.metadata
    return data, head.severity, caproto.AlarmStatus(head.status).name, head.stamp.secondsSinceEpoch > 0


def start_both(lab, path, macros=""):
    """Returns the C IOC and ours. Each also serves the record `sync`."""
    database = lab.write("both.db", f'include "{path}"\n{SYNC}')
    theirs = lab.serve(
        [*C_IOC, *(["-m", macros] if macros else []), "-d", str(database)],
        "initialization complete",
    )
    return theirs, lab.run(database, "--soft", *(["-m", macros] if macros else []))


def play(server, followed, read, puts, active=None, in_order=True):
    """After each put: whether it succeeded, the events of each PV, their order, and what a get gives.

    Base processes what CP links set off in threads of its own, so with those there is no one order, and no telling
    when it has finished but that nothing changes any more.
    """
    each, ordered = Listener(server.ports.ca), Listener(server.ports.ca)
    try:
        scalars = [pv for pv in followed if each.is_scalar(pv)]
        for pv in scalars:
            for mask in (1, 2, 4) if "." not in pv else (7,):
                each.follow(pv, mask)
        for pv in scalars[:MOST_IN_ORDER] if in_order else ():
            ordered.follow(pv, 7)
        ticks = [client.monitor("sync") for client in (each, ordered)]

        def look():
            answers = [each._ask(each.channel(pv).read(data_type="time", data_count=0)) for pv in read]
            return dict(zip(read, (state(answer()) for answer in answers), strict=True))

        def flush():
            for _ in range(2):  # base has several queues of events, which it empties in turn
                counts = list(map(len, ticks))
                each.start_put("sync", ticks[0][-1].data[0] + 1, notify=False)
                for client, events, count in zip((each, ordered), ticks, counts, strict=True):
                    client.wait_for(lambda events=events, count=count: len(events) > count)

        def is_quiet():
            before = len(each.log), look()
            flush()
            return before == (len(each.log), look())

        seen = []
        for put in [None, *puts]:
            succeeded = put and (each.send_and_wait(*put, active) if active else each.put(*put))
            flush()
            until(lambda: in_order or is_quiet(), step=0.001)
            events = {}
            for name, *event in each.news():
                events.setdefault(name, []).append(event)
            order = [name for name, *_ in ordered.news()]
            seen.append({"put": put, "succeeded": succeeded, "order": order, **events, **look()})
        return seen
    finally:
        each.close()
        ordered.close()


def first_difference(theirs, ours):
    for number, (left, right) in enumerate(zip(theirs, ours, strict=True)):
        if keys := [key for key in left | right if repr(left.get(key)) != repr(right.get(key))]:
            lines = (f"  {key}: base {left.get(key)}, ours {right.get(key)}" for key in keys)
            return "\n".join([f"after put {number}, {left['put']}:", *lines])
    return None
