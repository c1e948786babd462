"""Which services a file's process has."""

from stationioc.layout.files import IocFile
from stationioc.layout.plan import Plan
from stationioc.station.alerting import Alerting
from stationioc.station.bulk import Bulk
from stationioc.station.control.service import Controlling
from stationioc.station.detecting import Detecting
from stationioc.station.overviews import Overviews
from stationioc.station.postmortem import PostMortem
from stationioc.station.service import Host, Service
from stationioc.station.states import States


def services_of(plan: Plan, host: Host) -> list[Service]:
    if not isinstance(plan.file, IocFile):
        return [Overviews(host)]
    services: list[Service] = [
        kind(host) for kind in (States, Controlling, PostMortem, Detecting, Alerting, Bulk, Overviews)
    ]
    if plan.file.journal:
        from stationioc.station.journalling import Journalling

        services.append(Journalling(host))
    return services
