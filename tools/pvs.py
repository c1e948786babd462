"""`stationioc get`, `put` and `monitor`, for a shell with no EPICS tools."""

import json
import math
import time
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.cells import json_value
from stationioc.epics import Severity, status_name
from stationioc.errors import StationError
from stationioc.text import printable
from stationioc.times import format_time

from .options import AsJson

if TYPE_CHECKING:
    from stationioc.clients.sink import Watch
    from stationioc.records.batch import Received, Sample

    from .client import ClientSession

Names = Annotated[
    list[str],
    typer.Argument(metavar="PV", help="The PVs. Both protocols are tried, unless a name has pva:// or ca://."),
]
Timeout = Annotated[
    float, typer.Option("--timeout", "-w", min=0.1, max=86_400, metavar="SECONDS", help="How long to wait.")
]


def get(names: Names, timeout: Timeout = 5, as_json: AsJson = False) -> None:
    """Print the values of PVs.

    It exits with 1 if one of them is not found.
    """
    from .client import NotFound, with_session

    async def work(session: "ClientSession") -> list[str]:
        watches = await session.find(names, timeout)
        for watch in watches:
            if as_json or watch.connected:
                _show(watch, watch.latest if watch.connected else None, as_json)
        return [str(NotFound(watch.name)) for watch in watches if not watch.connected]

    if missing := with_session(work):
        raise StationError("\n".join(missing))


def put(
    name: Annotated[
        str, typer.Argument(metavar="PV", help="The PV. Both protocols are tried, unless it has pva:// or ca://.")
    ],
    values: Annotated[list[str], typer.Argument(metavar="VALUE", help="The value, or the elements of an array.")],
    timeout: Timeout = 30,
    as_json: AsJson = False,
) -> None:
    """Write a value to a PV, and wait for completion.

    It then prints the PV. If the put fails, it prints the reason and exits with 1.
    """
    from .client import LONGEST_SEARCH, NotFound, with_session

    async def work(session: "ClientSession") -> None:
        (watch,) = await session.find([name], min(timeout, LONGEST_SEARCH))
        if not watch.connected:
            raise NotFound(watch.name)
        kind = watch.metadata.get("type", "")
        await session.clients.put(watch, values if kind.endswith("[]") else " ".join(values), timeout)
        await session.clients.refresh(watch, LONGEST_SEARCH)
        _show(watch, watch.latest, as_json)

    try:
        with_session(work)
    except StationError as error:
        if as_json:
            print(json.dumps({"pv": name, "error": str(error)}))
        raise StationError(str(error) if name in str(error) else f"{name}: {error}") from None


def monitor(
    names: Names,
    count: Annotated[
        int | None, typer.Option("--count", "-n", min=1, metavar="N", help="Stop after this many lines.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print each change of some PVs, until Ctrl-C.

    It also prints a line when the connection to a PV is lost.
    """
    from .client import with_session

    async def work(session: "ClientSession") -> None:
        left, up = count or math.inf, dict.fromkeys(await session.find(names), True)
        due = time.monotonic()
        while left:
            for watch in up:
                samples: list[Sample[Received] | None] = [watch.samples.popleft() for _ in range(len(watch.samples))]
                was_up, up[watch] = up[watch] or bool(samples), watch.connected
                for sample in samples + [None] * (was_up and not up[watch]):
                    if left:
                        _show(watch, sample, as_json, timed=True)
                        left -= 1
            await session.until(lambda: not left or any(w.samples or w.connected != up[w] for w in up), 1.0)  # noqa: B023
            if time.monotonic() >= due:
                session.clients.tick()
                due = time.monotonic() + 1

    with_session(work)


def _show(watch: "Watch", sample: "Sample[Received] | None", as_json: bool, timed: bool = False) -> None:
    if sample is None:
        error = {"pv": watch.name, "error": "not connected"}
        print(json.dumps(error) if as_json else f"{watch.name} not connected", flush=True)
        return
    shown = watch.shown(sample.value)
    value: object = shown.tolist() if hasattr(shown, "tolist") else shown
    is_structure = watch.metadata.get("type") == "json"
    severity, status = Severity(sample.severity).name, status_name(sample.status)
    units = watch.metadata.get("egu", "")
    if as_json:
        value = json.loads(str(value), parse_constant=lambda _: None) if is_structure else json_value(value)
        fields = {"pv": watch.name, "value": value, "units": units, "time": format_time(sample.time)}
        print(json.dumps(fields | {"severity": severity, "status": status}), flush=True)
        return
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    words = [watch.name, *[format_time(sample.time)] * timed, text, units, *[severity, status] * bool(sample.severity)]
    print(printable(" ".join(filter(None, words))), flush=True)
