"""The records that every process serves under `<prefix>ioc:`. Upper-case names are those of iocStats."""

from stationioc.epics import MAX_NAME
from stationioc.layout.definitions import SEVERITY, Definition, button, counter, record, text
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields, fields_of

_TROUBLES = [{"label": label, "severity": "MAJOR"} for label in ("Was damaged", "Failing", "Not all restored")]
PROCESS = {
    "HEARTBEAT": record("longin", "Counts up each second"),
    "UPTIME": record("stringin", "Time since start"),
    "STARTTOD": record("stringin", "Time of start"),
    "TOD": record("stringin", "Time now"),
    "HOSTNAME": record("stringin", "Host name"),
    "PROCESS_ID": record("longin", "Process id"),
    "RECORD_CNT": record("longin", "Records"),
    "CA_CLNT_CNT": record("longin", "Channel Access clients"),
    "CA_CONN_CNT": record("longin", "Channel Access channels"),
    "IOC_CPU_LOAD": record("ai", "Share of one core used", egu="%", prec=1),
    "description": text("What this process is for"),
    "status": text("Its name, address and status, as JSON", 4096, mpst="Always"),
    "severity": SEVERITY,
    "file": text("The file that it runs"),
    "config": text("The text of that file", 32767),
    "error": text("The last error; alarms while it lasts", 4096),
    "reload": button("Put 1 to read the file again"),
    "simulated": record("bi", "Run with --simulate", states=["No", "Yes"], osv="MINOR"),
    "reloads": record("longin", "Reloads that succeeded", val=0),
    "read_only": record("bo", "Refuse all other puts", states=["No", "Yes"], val=0),
    "autosave": record("mbbi", "How saving settings goes", states=["Off", "OK", *_TROUBLES]),
    "dropped": counter("Samples lost to a full queue"),
    "skipped": counter("Updates that slow clients missed"),
}


def own_records(plan: Plan) -> dict[str, Definition]:
    return PROCESS | {key: each for part in plan.every(Part) for key, each in part.housekeeping(plan).items()}


def add_housekeeping(plan: Plan) -> None:
    """In place of any that the plan has."""
    plan.records = {name: each for name, each in plan.records.items() if not each.housekeeping}
    fields: dict[int, Fields] = {}
    for key, definition in own_records(plan).items():
        if id(definition) not in fields:
            fields[id(definition)] = fields_of(definition)
        plan.records[plan.own(key)] = Record(plan.own(key), key, fields[id(definition)], housekeeping=True)


def too_long(plan: Plan) -> str | None:
    longest = plan.own(max(own_records(plan), key=len))
    return (
        f"the housekeeping PV {longest} would be longer than {MAX_NAME} characters" if len(longest) > MAX_NAME else None
    )
