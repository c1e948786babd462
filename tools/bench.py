import json
from collections.abc import Callable
from importlib import import_module
from typing import Annotated

import typer

from stationioc.errors import StationError, unknown

from .benchmarks import Parameters, Result

BENCHMARKS = (
    *("monitors", "single", "chain", "pva", "lag", "capacity", "clients", "waveform", "archiving", "scaling", "soak"),
    *("lock", "elmb", "station", "interlock", "archive", "stores", "feed", "chaos", "console", "visitors"),
)


def bench(
    names: Annotated[list[str] | None, typer.Argument(metavar="NAME", help=f"Any of {', '.join(BENCHMARKS)}.")] = None,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=3600, metavar="SECONDS", help="The length of each measurement.")
    ] = 10,
    records: Annotated[
        int, typer.Option(min=1, max=1_000_000, metavar="N", help="How many records to monitor.")
    ] = 100_000,
    days: Annotated[int, typer.Option(min=1, max=3650, metavar="N", help="How many days of history to query.")] = 365,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed for the random order of faults.")] = 1,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each benchmark.")] = False,
) -> None:
    """Measure the speed of stationioc beside other EPICS software.

    Everything runs on this host. With no names, it runs all the benchmarks.
    """
    for name in set(names or ()) - set(BENCHMARKS):
        raise StationError(unknown("benchmark", name, BENCHMARKS))
    for name in names or BENCHMARKS:
        measure: Callable[[Parameters], Result] = import_module(f".benchmarks.{name}", __package__).measure
        result = measure(Parameters(seconds, records, days, seed))
        print(json.dumps({"benchmark": name, **result.figures}) if as_json else _table(result), flush=True)


def _table(result: Result) -> str:
    """A column for each contender, and after the second the first over that."""
    columns = list(result.figures.values())
    names = list(result.figures)
    rows = [["", *names[:2], *(["ratio"] if len(columns) > 1 else []), *names[2:]]]
    for figure in columns[0]:
        values = [column.get(figure) for column in columns]
        if len(values) > 1:
            values.insert(2, values[0] / values[1] if values[0] is not None and values[1] else None)
        rows.append([figure, *("" if v is None else f"{v:,.0f}" if abs(v) >= 1000 else f"{v:.3g}" for v in values)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], [w + 3 for w in widths[1:]])) for row in rows]
    return "\n".join([result.title, *lines, ""])
