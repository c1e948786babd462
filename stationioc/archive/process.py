"""Choosing the archiver that a file asks for. One without `http` loads no web server."""

from stationioc.archive.archiver import Archiver
from stationioc.archive.plan import ArchiverPart
from stationioc.layout.plan import Plan
from stationioc.station.ioc import Launch


def archiver(plan: Plan, launch: Launch) -> Archiver:
    if not plan.part(ArchiverPart).file.http:
        return Archiver(plan, launch)
    from stationioc.archive.appliance.server import HttpArchiver

    return HttpArchiver(plan, launch)
