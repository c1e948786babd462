"""The records of a file's alerts, and the check of what they watch."""

from collections.abc import Iterator
from functools import partial

from stationioc.features.alerts.model import Alert, AlertFile
from stationioc.layout.definitions import Definitions, button, counter, record, text
from stationioc.layout.draft import Draft
from stationioc.layout.files import IocFile
from stationioc.layout.inputs import find_record
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.layout.record import Reference
from stationioc.text import cut
from stationioc.yamlfile.section import Section

STATES = ("OK", "Alert", "Acknowledged", "Latched")


class AlertPart(Part[AlertFile]):
    keys = ((IocFile, AlertFile),)

    def read(self, draft: Draft) -> None:
        for name, alert in self.file.alerts.items():
            section = draft.top.child("alerts").child(name)
            severities = ("NO_ALARM", alert.severity, "MINOR", alert.severity)
            states = [{"label": label, "severity": level} for label, level in zip(STATES, severities, strict=True)]
            records = {
                name: record("mbbi", cut(alert.description, 40), states=states, val=0, autosave=True),
                f"{name}:value": record("ai", "What the alert has measured", prec=2, egu=_units(alert)),
                f"{name}:message": text("What raised it, or that it has cleared", val=""),
                f"{name}:ack": button("Put 1 to acknowledge it"),
            }
            draft.derive(f"{draft.plan.file.prefix}alert:", records, section)
            draft.later.append(partial(_check_inputs, draft.plan, alert, section))
        draft.plan.secrets += [url.get_secret_value() for url in self.file.notify.urls] if self.file.notify else []

    def references(self, plan: Plan) -> Iterator[Reference]:
        for name, alert in self.file.alerts.items():
            for pv in alert.inputs:
                found = plan.find(pv)
                yield Reference(f"{plan.file.prefix}alert:{name}", "watches", found.name if found else pv)

    def housekeeping(self, plan: Plan) -> Definitions:
        waiting = record("longin", "News that has not been sent", val=0)
        return {"notify:waiting": waiting, "notify:dropped": counter("News lost to a full outbox", val=0)}


def _check_inputs(plan: Plan, alert: Alert, section: Section) -> None:
    places = section.child("pv"), section.child("correlation").child("with")
    for name, place in zip(alert.inputs, places, strict=False):
        if "://" in name:
            continue
        start = plan.file.prefix + name.removeprefix(plan.file.prefix).partition(":")[0]
        if not plan.find(name) and ":" in name and not any(pv.startswith(start) for pv in plan.records):
            place.fault(f"this IOC has no record {name}; for another's PV, write pva://{name} or ca://{name}")
        elif (source := find_record(plan, name, place)) and not (
            source.fields.value_type.is_number or alert.stale or alert.disconnected
        ):
            place.fault(f"{source.name} is a {source.fields.type} record, and this alert needs a number")


def _units(alert: Alert) -> str:
    return "s" if alert.stale else "" if not alert.departure else "%" if alert.departure.percent else "sigma"
