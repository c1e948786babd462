"""The records of a file's alerts, and the check of what they watch."""

from stationioc.layout.alerts import Alert
from stationioc.layout.claims import Claims, button, text
from stationioc.layout.files import IocFile
from stationioc.layout.inputs import find_record
from stationioc.layout.plan import Plan
from stationioc.layout.section import Section
from stationioc.text import cut

STATES = ("OK", "Alert", "Acknowledged", "Latched")


def add_alerts(claims: Claims, file: IocFile, section: Section) -> None:
    for name, alert in file.alerts.items():
        severities = ("NO_ALARM", alert.severity, "MINOR", alert.severity)
        states = [{"label": label, "severity": level} for label, level in zip(STATES, severities, strict=True)]
        records = {
            name: {"type": "mbbi", "desc": cut(alert.description, 40), "states": states, "val": 0, "autosave": True},
            f"{name}:value": {"type": "ai", "desc": "What the alert has measured", "prec": 2, "egu": _units(alert)},
            f"{name}:message": text("What raised it, or that it has cleared"),
            f"{name}:ack": button("Put 1 to acknowledge it"),
        }
        claims.derive(f"{file.prefix}alert:", records, section.child(name))
    claims.plan.secrets += [url.get_secret_value() for url in file.notify.urls] if file.notify else []


def check_inputs(plan: Plan, alert: Alert, section: Section) -> None:
    for name, place in zip(
        alert.inputs, (section.child("pv"), section.child("correlation").child("with")), strict=False
    ):
        if "://" in name:
            continue
        start = name.removeprefix(plan.file.prefix).partition(":")[0]
        if (
            not plan.find(name)
            and ":" in name
            and not any(pv.startswith(plan.file.prefix + start) for pv in plan.records)
        ):
            place.fault(f"this IOC has no record {name}; for another's PV, write pva://{name} or ca://{name}")
        elif (record := find_record(plan, name, place)) and not (
            record.fields.value_type.is_number or alert.stale or alert.disconnected
        ):
            place.fault(f"{record.name} is a {record.fields.type} record, and this alert needs a number")


def _units(alert: Alert) -> str:
    return "s" if alert.stale else "" if not alert.departure else "%" if alert.departure.percent else "sigma"
