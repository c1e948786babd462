"""A gateway's housekeeping records."""

from stationioc.gateway.model import GatewayFile
from stationioc.layout.definitions import Definitions, counter, record, vital
from stationioc.layout.files import ServerFile
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan


class GatewayPart(Part[GatewayFile]):
    keys = ((ServerFile, GatewayFile),)
    needs_restart = ("broker", "gate")

    def housekeeping(self, plan: Plan) -> Definitions:
        return {
            "connected": vital("The broker answers"),
            "sessions": record("longin", "Clients that are connected"),
            "requests": counter("Messages received"),
            "refused": counter("Those answered with an error"),
        }
