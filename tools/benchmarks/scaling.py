"""What ten times the records, clients or stored days cost."""

from . import Parameters, Result, archive, clients, monitors
from .peers import built, ours


def measure(settings: Parameters) -> Result:
    figures = {}
    with built("caload.c") as client:
        for name, share in (("ten times", 1), ("once", 10)):
            records = monitors.load(ours, client, max(settings.records // share, 1), settings.seconds)
            query = archive.measure(settings._replace(days=max(settings.days // share, 1))).figures["stationioc"]
            figures[name] = {
                "records: CPU, % of a core": records["server CPU an update, us"]
                * records["updates delivered a second"]
                / 1e4,
                **{
                    f"records: {key}": records[key]
                    for key in ("memory, MB", "time to ready, s", "time to connect all, s")
                },
                "clients: CPU, % of a core": clients.crowd(ours, client, clients.CLIENTS // share, settings.seconds)[
                    "server CPU, % of a core"
                ],
                "days: median query, ms": query["median query, ms"],
            }
    return Result(
        f"{settings.records:,} records, {clients.CLIENTS} clients and {settings.days} days, beside a tenth of each",
        figures,
    )
