"""What ten times the records, clients or stored days cost."""

from . import Parameters, Result, archive, clients, monitors
from .peers import built, ours

AS_MEASURED = ("memory, MB", "time to ready, s", "time to connect all, s")


def measure(settings: Parameters) -> Result:
    figures = {}
    with built("caload.c") as client:
        for name, share in (("ten times", 1), ("once", 10)):
            records = monitors.load(ours, client, max(settings.records // share, 1), settings.seconds)
            query = archive.measure(settings._replace(days=max(settings.days // share, 1))).figures["stationioc"]
            crowd = clients.crowd(ours, client, clients.CLIENTS // share, settings.seconds)
            cpu = records["server CPU an update, us"] * records["updates delivered a second"] / 1e4
            figures[name] = {
                "records: CPU, % of a core": cpu,
                **{f"records: {key}": records[key] for key in AS_MEASURED},
                "clients: CPU, % of a core": crowd["server CPU, % of a core"],
                "days: median query, ms": query["median query, ms"],
            }
    title = f"{settings.records:,} records, {clients.CLIENTS} clients and {settings.days} days, beside a tenth of each"
    return Result(title, figures)
