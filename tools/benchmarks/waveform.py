"""A large array, posted again and again."""

from functools import partial

from . import Parameters, Result
from .peers import built, c_ioc, ours, reports, started

ELEMENTS = 125_000

_OURS = (
    f"{{ioc: load, prefix: 'B:', records: {{set: {{type: ao}}, 0: {{type: waveform, nelm: {ELEMENTS}, scan: fast}}}}}}"
)
_THEIRS = f'record(waveform, "B:0") {{ field(FTVL, "DOUBLE") field(NELM, "{ELEMENTS}") field(SCAN, ".1 second") }}\n'


def measure(settings: Parameters) -> Result:
    figures = {}
    with built("caload.c") as client:
        for name, peer in (("stationioc", partial(ours, text=_OURS)), ("C IOC", partial(c_ioc, text=_THEIRS))):
            with started(peer, 1) as served:
                (report,) = reports(served, client, "array", ELEMENTS, settings.seconds)
            figures[name] = {
                "updates a second": report["updates_per_s"],
                "server CPU, % of a core": 100 * report["cpu_share"],
            }
    return Result("A monitored waveform of 1 MB at 10 Hz", figures)
