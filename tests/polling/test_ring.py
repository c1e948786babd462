import asyncio

import numpy as np

from stationioc.polling import ring
from stationioc.polling.readings import to_batch


def test_a_full_ring_counts_what_it_drops_and_keeps_the_rest_in_order(monkeypatch):
    monkeypatch.setattr(ring, "CAPACITY", 10 * ring.OVERHEAD)
    seen = []

    async def overfill():
        queue = ring.Ring(asyncio.get_running_loop(), lambda batch: seen.append(batch.values[0]))
        for number in range(25):
            queue.put(to_batch(np.array([0]), [float(number)]))
        queue.call(lambda: seen.append("never dropped"))
        queue.drain(20)
        return queue.dropped

    assert asyncio.run(overfill()) == 15
    assert seen == [*range(10), "never dropped"]
