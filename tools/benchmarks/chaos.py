"""A station and two archivers under seeded faults; then each archive is held against the journal."""

import random
import signal
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import psutil

from stationioc.archive.store.folder.sql import run_sql
from stationioc.batchlog import BatchLog
from stationioc.errors import StationError
from stationioc.features.journal.codec import Catalogue, JournalBatch
from stationioc.serve.loopback import PrivatePorts

from . import Parameters, Result
from .relay import Relay
from .testbed import Testbed, wait_for

FAULTS = ("kill", "stop", "full disk", "cut", "throttle")
LONGEST_CATCH_UP = 90.0

_STATION = """
ioc: summit
prefix: "TOP:"
pollers: {fast: 50ms}
journal: {max_size: 1GB}
devices:
  scaler: {driver: sim, records: {"count{1..20}": {type: ai, scan: $(SCAN=fast), io: {signal: ramp}}}}
"""
_ARCHIVER = "{{archiver: {0}, prefix: '{0}:', store: {0}, groups: {{summit: {{iocs: ['TOP:']}}}}}}"

Sample = tuple[str, int, float]


class _Victim:
    def __init__(self, bed: Testbed, file: Path, settings: Mapping[str, str]) -> None:
        self.words = ["run", file, f"--state={file.parent}"]
        self._serving = partial(bed.serving, settings=settings, quiet=True)
        self._running = ExitStack()
        self.start()

    def start(self) -> None:
        self.process = self._running.enter_context(self._serving(*self.words))

    def harm(self, fault: str) -> None:
        if fault == "full disk":  # no file may grow, which a process of any user can be made to feel
            psutil.Process(self.process.pid).rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
        else:
            self.process.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)

    def heal(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        if self.process.poll() is None:
            psutil.Process(self.process.pid).rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
        else:
            self.close()
            self.start()

    def close(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self._running.close()


def measure(settings: Parameters) -> Result:
    with Testbed(servers=0) as bed, ExitStack() as stack:
        folder, ports = bed.folder, PrivatePorts.free()
        station = stack.enter_context(closing(_Victim(bed, bed.write("station.yaml", _STATION), ports.settings())))
        archivers, relays = [], []
        for store in "ab":
            file = bed.write(f"{store}.yaml", _ARCHIVER.format(store))
            relays.append(stack.enter_context(closing(Relay(ports))))
            own = PrivatePorts.free().settings() | relays[-1].settings
            archivers.append(stack.enter_context(closing(_Victim(bed, file, own))))
        faults = _torment(station, archivers, relays, settings)
        station.close()
        station.words.append("--macros=SCAN=Passive")
        station.start()
        journalled = _journalled(folder / "summit/journal")
        wait_for(lambda: all(journalled <= _stored(folder / store).keys() for store in "ab"), LONGEST_CATCH_UP, 0.5)
        stack.close()
        figures = {}
        for store in "ab":
            stored = _stored(folder / store)
            figures[f"archiver {store}"] = {
                **{f"faults: {fault}": float(faults[fault]) for fault in FAULTS},
                "samples in the journal": len(journalled),
                "missing from the archive": len(journalled - stored.keys()),
                "stored more than once": sum(count > 1 for count in stored.values()),
                "stored, and never on the station's disk": len(stored.keys() - journalled),
            }
    return Result(f"{settings.seconds:g} s of faults, from seed {settings.seed}", figures)


def _torment(station: _Victim, archivers: list[_Victim], relays: list[Relay], settings: Parameters) -> Counter[str]:
    """Each round has every fault once for each side, in a new order, two at a time."""
    dice, counts = random.Random(settings.seed), Counter[str]()
    end = time.monotonic() + settings.seconds
    while not counts or time.monotonic() < end:
        harms: list[tuple[str, _Victim | Relay]] = [(fault, station) for fault in FAULTS[:3]]
        harms += [(fault, dice.choice(archivers)) for fault in FAULTS[:3]]
        harms += [(fault, dice.choice(relays)) for fault in FAULTS[3:]]
        dice.shuffle(harms)
        for pair in zip(harms[::2], harms[1::2], strict=True):
            for fault, target in pair:
                time.sleep(dice.uniform(0.2, 1.5))
                counts[fault] += 1
                if isinstance(target, _Victim):
                    with suppress(psutil.NoSuchProcess):
                        target.harm(fault)
                elif fault == "cut":
                    target.cut()
                else:
                    target.rate = dice.uniform(200, 2000)
            time.sleep(dice.uniform(0.5, 2.5) * (1 + 4 * (settings.seconds > 60 and dice.random() < 0.2)))
            for _, target in pair:
                target.heal()
    return counts


def _journalled(folder: Path) -> set[Sample]:
    log, found = BatchLog(folder, "journal"), set[Sample]()
    log.scan()
    for segment in log.segments:
        if preamble := log.preamble(segment):
            catalogue = Catalogue.decode(preamble)
            names = dict(zip(catalogue.rows, catalogue.names, strict=True))
            for entries in (JournalBatch.decode(frame.data) for frame in log.read(segment, 0) if not frame.snapshot):
                pvs = map(names.__getitem__, entries.rows.tolist())
                found.update(zip(pvs, entries.times.tolist(), entries.values.tolist(), strict=True))
    return found


def _stored(store: Path) -> Counter[Sample]:
    query = "SELECT pv, epoch_ns(time), value FROM samples WHERE flags & 3 = 0"
    with suppress(StationError), run_sql(store, query) as rows:
        return Counter(zip(*(column.to_pylist() for column in rows.read_all().columns), strict=True))
    return Counter()
