"""The post-mortem's key in an IOC's file, and its housekeeping records."""

from functools import partial
from typing import Annotated

from pydantic import Field

from stationioc.layout.definitions import Definitions, button, text
from stationioc.layout.draft import Draft
from stationioc.layout.files import IocFile
from stationioc.layout.inputs import find_record
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.yamlfile.model import Model, OneOrMore, Size, one_of


class PostMortemKeys(Model):
    scans: Annotated[int, Field(ge=0, le=1_000_000)] = 10
    """How many of its latest scans each poller keeps."""
    max_size: Size = 16_000_000
    """The most memory that a poller uses for them, on each link."""
    trigger: Annotated[tuple[str, ...], OneOrMore] = ()
    """The records whose alarm has the scans written to a file."""
    severity: Annotated[str, one_of("severity", ("MINOR", "MAJOR", "INVALID"))] = "MAJOR"
    """The severity that one of those records must reach."""


class PostMortemFile(Model):
    postmortem: PostMortemKeys = PostMortemKeys()
    """How many recent scans are kept in memory, and which alarms have them written to a file."""


class PostMortemPart(Part[PostMortemFile]):
    keys = ((IocFile, PostMortemFile),)

    def read(self, draft: Draft) -> None:
        draft.later.append(partial(self._find_triggers, draft))

    def _find_triggers(self, draft: Draft) -> None:
        section = draft.top.child("postmortem").child("trigger")
        found = (find_record(draft.plan, name, section) for name in self.file.postmortem.trigger)
        self.triggers = [each.name for each in found if each]

    def housekeeping(self, plan: Plan) -> Definitions:
        dump = button("Put 1 to write out the last scans")
        return {"postmortem:dump": dump, "postmortem:file": text("The last post-mortem", val="")}
