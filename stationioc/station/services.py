"""Which services a file's process has."""

from stationioc.layout.files import IocFile
from stationioc.layout.plan import Plan
from stationioc.station.alerting import Alerting
from stationioc.station.detecting import Detecting
from stationioc.station.postmortem import PostMortem
from stationioc.station.service import Host, Service


def services_of(plan: Plan, host: Host) -> list[Service]:
    if not isinstance(plan.file, IocFile):
        return []
    services: list[Service] = [PostMortem(host), Detecting(host), Alerting(host)]
    if plan.file.journal:
        from stationioc.station.journalling import Journalling

        services.append(Journalling(host))
    return services
