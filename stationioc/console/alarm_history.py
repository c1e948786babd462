"""The history of alarms: what the archives hold, joined with what the console has been told."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator

from stationioc.cells import Json
from stationioc.console.alarm_store import AlarmStore
from stationioc.console.members import Members
from stationioc.times import SECOND

PAGE = 500


async def alarm_history(store: AlarmStore, members: Members, pattern: str, first: int, last: int) -> Json:
    """The newest events of the PVs whose names, in lower case, fit a glob. `lacks` says what may be missing."""
    question = {"ask": "alarm_changes", "pattern": pattern, "from": first, "to": last}
    (changes, notes), (replies, failures) = await asyncio.gather(
        store.read(pattern, first, last), members.ask_all(question, kind="archiver")
    )
    lacks = [f"The archive of {name} is left out: {why}." for name, why in failures.items()]
    for member, reply in replies.items():
        changes = reply["changes"] + changes
        if reply["unread"]:
            lacks.append(f"The archive of {member.name} has alarms of {reply['unread']} more PVs; ask for fewer names.")
    events = [
        *_events(changes, first),
        *(note | {"event": "lost" if "lost" in note else "acknowledged"} for note in notes),
    ]
    events.sort(key=lambda event: (event["time"], event["event"] == "cleared", event.get("severity", 0)))
    newest = [event | {"time": event["time"] / SECOND} for event in events[: -PAGE - 1 : -1]]
    return {"events": newest, "more": len(events) > PAGE, "lacks": lacks}


def _events(changes: Iterable[Json], first: int) -> Iterator[Json]:
    """Where two sources have seen one change, the second changes nothing, and so makes no event."""
    by_pv = defaultdict[str, dict[object, Json]](dict)
    for change in changes:
        by_pv[change["pv"]].setdefault((change["time"], change["severity"], change["status"]), change)
    for own in by_pv.values():
        state, raised = (0, ""), None
        for change in sorted(own.values(), key=lambda change: change["time"]):
            before, state = state, (change["severity"], change["status"] if change["severity"] else "")
            if state == before or change["time"] < first:
                continue
            if not state[0]:
                yield change | {"event": "cleared", "lasted": raised and (change["time"] - raised) / SECOND}
            elif before[0]:
                yield change | {"event": "changed"}
            else:
                raised = change["time"]
                yield change | {"event": "raised"}
