"""The records that every process serves under `<prefix>ioc:`. Upper-case names are those of iocStats."""

from typing import Any

from stationioc.epics import MAX_NAME
from stationioc.layout.archiver import GROUP_STATES, ArchiverFile
from stationioc.layout.branches import SEVERITY
from stationioc.layout.files import IOC_STATES, IocFile
from stationioc.layout.gateway import GatewayFile
from stationioc.layout.plan import Plan, Record
from stationioc.layout.records import RECORD_TYPES, Fields
from stationioc.layout.site import STATES, SiteFile

Definitions = dict[str, dict[str, Any]]


def _counter(desc: str) -> dict[str, Any]:
    return {"type": "int64in", "desc": desc}


def _text(desc: str, size: int = 1024) -> dict[str, Any]:
    return {"type": "lsi", "desc": desc, "sizv": size}


def _seconds(desc: str) -> dict[str, Any]:
    return {"type": "ai", "desc": desc, "egu": "s", "prec": 4}


_PROCESS: Definitions = {
    "HEARTBEAT": {"type": "longin", "desc": "Counts up each second"},
    "UPTIME": {"type": "stringin", "desc": "Time since start"},
    "STARTTOD": {"type": "stringin", "desc": "Time of start"},
    "TOD": {"type": "stringin", "desc": "Time now"},
    "HOSTNAME": {"type": "stringin", "desc": "Host name"},
    "PROCESS_ID": {"type": "longin", "desc": "Process id"},
    "RECORD_CNT": {"type": "longin", "desc": "Records"},
    "CA_CLNT_CNT": {"type": "longin", "desc": "Channel Access clients"},
    "CA_CONN_CNT": {"type": "longin", "desc": "Channel Access channels"},
    "IOC_CPU_LOAD": {"type": "ai", "desc": "Share of one core used", "egu": "%", "prec": 1},
    "description": _text("What this process is for"),
    "status": _text("Its name, address and status, as JSON", 4096) | {"mpst": "Always"},
    "severity": SEVERITY,
    "file": _text("The file that it runs"),
    "config": _text("The text of that file", 32767),
    "error": _text("The last error; alarms while it lasts", 4096),
    "reload": {"type": "bo", "desc": "Put 1 to read the file again", "val": 0},
    "simulated": {"type": "bi", "desc": "Run with --simulate", "states": ["No", "Yes"], "osv": "MINOR"},
    "reloads": {"type": "longin", "desc": "Reloads that succeeded", "val": 0},
    "read_only": {"type": "bo", "desc": "Refuse all other puts", "states": ["No", "Yes"], "val": 0},
    "autosave": {
        "type": "mbbi",
        "desc": "How saving settings goes",
        "states": [
            "Off",
            "OK",
            {"label": "Was damaged", "severity": "MAJOR"},
            {"label": "Failing", "severity": "MAJOR"},
            {"label": "Not all restored", "severity": "MAJOR"},
        ],
    },
    "dropped": _counter("Samples lost to a full queue"),
    "skipped": _counter("Updates that slow clients missed"),
}
_POLLER: Definitions = {
    "heartbeat": _counter("Scans done; alarms if stalled"),
    "cycle": _seconds("Time the last scan took"),
    "overruns": _counter("Scans that outlasted the period"),
}
_DEVICE: Definitions = {
    "description": _text("What this device is"),
    "config": {"type": "lso", "desc": "Its configuration, as JSON", "sizv": 32767},
    "severity": SEVERITY,
    "restart": {"type": "bo", "desc": "Put 1 to close and open it", "val": 0},
    "connected": {"type": "bi", "desc": "The device answers", "states": ["No", "Yes"], "zsv": "MAJOR"},
    "error": _text("The last error; alarms while it lasts"),
}
LINK_COUNTERS: Definitions = {
    "opens": _counter("Times it was opened"),
    "transactions": _counter("Transactions"),
    "timeouts": _counter("Transactions that timed out"),
    "errors": _counter("Other failures, and bad frames"),
    "sent": _counter("Bytes or frames sent"),
    "received": _counter("Bytes or frames received"),
}
_LINK = LINK_COUNTERS | {"connected": {"type": "bi", "desc": "It is open", "states": ["No", "Yes"], "zsv": "MAJOR"}}
_IOC: Definitions = {
    "state": {"type": "mbbo", "desc": "How far its devices run", "states": IOC_STATES}
    | dict.fromkeys(("zrsv", "onsv", "twsv"), "MINOR"),
    "scan": {"type": "bo", "desc": "Put 1 to read all polled records once", "val": 0},
    "postmortem:dump": {"type": "bo", "desc": "Put 1 to write out the last scans", "val": 0},
    "notify:waiting": {"type": "longin", "desc": "News that has not been sent", "val": 0},
    "notify:dropped": _counter("News lost to a full outbox") | {"val": 0},
    "postmortem:file": _text("The last post-mortem") | {"val": ""},
}
_JOURNAL: Definitions = {
    "size": _counter("Bytes on disk"),
    "unfetched": {"type": "ai", "desc": "Share that an archiver lacks", "egu": "%", "prec": 1, "high": 50, "hihi": 90},
    "lost": _counter("Bytes that went unfetched"),
    "batches": _counter("Batches since the start") | {"val": 0},
    "writable": {"type": "bi", "desc": "The journal takes writes", "states": ["No", "Yes"], "zsv": "MAJOR"},
    "archivers": _text("The archivers that fetch it", 4096),
    "forget": {"type": "bo", "desc": "Put 1 to forget retired archivers", "val": 0},
}
_FEED: Definitions = {
    "lag": _seconds("Age of the newest batch stored") | {"prec": 1},
    "backlog": _seconds("Age of the oldest batch lacking") | {"prec": 0},
    "lost": _counter("Stretches that a journal has lost"),
    "refused": _counter("Malformed batches"),
}
_ARCHIVER: Definitions = {
    "pvs": {"type": "longin", "desc": "PVs to archive"},
    "connected": {"type": "longin", "desc": "PVs connected and subscribed"},
    "disconnected": {"type": "longin", "desc": "PVs not connected", "high": 1},
    "missing": _text("Names of PVs not connected", 4096),
    "received": _counter("Samples received"),
    "stored": _counter("Samples safely on disk"),
    "flagged": _counter("Samples with a doubtful time"),
    "pending": {"type": "longin", "desc": "Samples waiting to be written"},
    "lag": _FEED["lag"],
    "backlog": _FEED["backlog"],
    "spooled": _counter("Bytes waiting in the spool"),
    "groups": _text("The names of the groups", 32767),
    "change": {"type": "lso", "desc": "Put JSON to change groups and PVs", "sizv": 32767},
    "flush": _seconds("Time the last write took"),
    "writable": {"type": "bi", "desc": "The store takes writes", "states": ["No", "Yes"], "zsv": "MAJOR"},
}
_GROUP: Definitions = {
    "state": {"type": "mbbi", "desc": "Whether it is being archived", "states": GROUP_STATES},
    **{key: _ARCHIVER[key] for key in ("pvs", "connected", "disconnected", "received")},
    "dropped": _PROCESS["dropped"],
    **_FEED,
    "settings": _text("Its settings, as JSON", 8192),
    "errors": _text("Its error log, newest first", 8192),
}
_GATEWAY: Definitions = {
    "connected": {"type": "bi", "desc": "The broker answers", "states": ["No", "Yes"], "zsv": "MAJOR"},
    "sessions": {"type": "longin", "desc": "Clients that are connected"},
    "requests": _counter("Messages received"),
    "refused": _counter("Those answered with an error"),
}
_MEMBER: Definitions = {
    "state": {"type": "mbbi", "desc": "Whether it is heard from", "states": STATES, "twsv": "MAJOR", "thsv": "MAJOR"},
    "status": _text("What it says of itself, or why it ended"),
    "seen": {"type": "stringin", "desc": "When it was last heard from", "val": ""},
}
_CHILD = _MEMBER | {
    "restarts": _counter("Times it died or hung"),
    "restart": {"type": "bo", "desc": "Put 1 to stop and start it", "val": 0},
}


def add_housekeeping(plan: Plan) -> None:
    """In place of any that the plan has."""
    plan.records = {name: record for name, record in plan.records.items() if not record.housekeeping}
    fields: dict[int, Fields] = {}
    for key, definition in own_records(plan).items():
        if id(definition) not in fields:
            fields[id(definition)] = RECORD_TYPES[definition["type"]].model_validate(definition)
        plan.records[plan.own(key)] = Record(plan.own(key), key, fields[id(definition)], housekeeping=True)


def too_long(plan: Plan) -> str | None:
    longest = plan.own(max(own_records(plan), key=len))
    return (
        f"the housekeeping PV {longest} would be longer than {MAX_NAME} characters" if len(longest) > MAX_NAME else None
    )


def own_records(plan: Plan) -> Definitions:
    records = _PROCESS | (_ARCHIVER if isinstance(plan.file, ArchiverFile) else {})
    if isinstance(plan.file, IocFile):
        records |= _IOC | {f"journal:{key}": record for key, record in _JOURNAL.items() if plan.file.journal}
    if isinstance(plan.file, GatewayFile):
        records |= _GATEWAY
    if isinstance(plan.file, SiteFile):
        for names, definitions in ((plan.file.processes, _CHILD), (plan.file.watch, _MEMBER)):
            records |= {f"member:{name}:{key}": record for name in names for key, record in definitions.items()}
    for poller in plan.pollers:
        records |= {f"poller:{poller}:{key}": record for key, record in _POLLER.items()}
    for group in plan.groups:
        records |= {f"group:{group}:{key}": record for key, record in _GROUP.items()}
    for link in plan.links:
        records |= {f"link:{link}:{key}": record for key, record in _LINK.items()}
    for device in plan.devices:
        records |= {f"device:{device}:{key}": record for key, record in _DEVICE.items()}
    return records
