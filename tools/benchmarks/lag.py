"""How late a PVAccess client sees one record that is replayed at 1,000 rows a second."""

import time

import numpy as np
from p4p import Value

from . import Parameters, Result
from .testbed import Testbed, stamp_of

RATE = 1000

_IOC = f"""
ioc: lag
devices:
  table:
    driver: replay
    file: rows.csv
    rows_per_second: {RATE}
    timestamps: now
    loop: true
    records:
      x: {{type: ai, io: {{column: x}}}}
"""


def measure(settings: Parameters) -> Result:
    lags: list[float] = []

    def note(update: Value) -> None:
        lags.append(time.time() - stamp_of(update))

    with Testbed() as bed:
        bed.write("rows.csv", "time,x\n" + "".join(f"{1_700_000_000 + row},{row}\n" for row in range(100_000)))
        bed.run(bed.write("lag.yaml", _IOC), quiet=True)
        with bed.client() as client, client.monitor("table:x", note, request="field()record[queueSize=1000]"):
            time.sleep(1)
            first, start = len(lags), time.monotonic()
            time.sleep(settings.seconds)
            seen, seconds = np.array(lags[first:]), time.monotonic() - start
    figures = {"updates a second": len(seen) / seconds}
    figures |= {
        f"lag {name}, ms": 1000 * float(np.quantile(seen, share)) for name, share in (("p50", 0.5), ("worst", 1))
    }
    return Result(f"One PVAccess monitor, with a long queue, of {RATE:,} rows a second", {"stationioc": figures})
