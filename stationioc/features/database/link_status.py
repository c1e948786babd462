"""The fields in which the records of synApps say where each of their links leads."""

from typing import Annotated, ClassVar

from stationioc.features.database.dbf import FIXED, Declarations, menu
from stationioc.features.database.record import F
from stationioc.features.database.remote_end import RemoteEnd
from stationioc.features.database.support import Support
from stationioc.layout.values import PvValue

_STATUSES = ("Ext PV NC", "Ext PV OK", "Local PV", "Constant")
_UNCONNECTED, _CONNECTED, _LOCAL, _CONSTANT = range(len(_STATUSES))


def status_keys(statuses: dict[str, str]) -> Declarations:
    return dict.fromkeys(statuses, (Annotated[str, menu(*_STATUSES), FIXED], _STATUSES[_CONSTANT]))


class LinkStatusSupport(Support[F]):
    """A status is worked out when it is read, and posts no events."""

    statuses: ClassVar[dict[str, str]]  # by the key of each: that of its link

    def read(self, name: str) -> PvValue | None:
        if not (key := self.statuses.get(name.lower())):
            return super().read(name)
        if isinstance(end := self.links.get(key), RemoteEnd):
            return _CONNECTED if end.kind else _UNCONNECTED
        return _LOCAL if end else _CONSTANT
