"""Whether a client may write to a channel."""

import ipaddress

import numpy as np

from stationioc.epics import Severity
from stationioc.expression import compile_expression
from stationioc.layout.access import DEFAULT_GROUP, Rule
from stationioc.layout.files import ServerFile
from stationioc.layout.plan import Plan
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.gate import Client


def why_read_only(channel: Channel) -> str | None:
    """Whatever the rules say."""
    record = channel.table.records[channel.row]
    if record.housekeeping and (channel.about or not record.fields.output):
        return "a housekeeping record is read-only"
    if record.derived and record.fields.linked:
        return "it stands for a PV of another IOC, and is read-only"
    if record.derived and not record.fields.output and channel.field in ("VAL", "PROC", "SCAN"):
        return "the IOC works this record out, so it is read-only"
    if channel.about and not channel.about.writable:
        return f"{channel.field} is read-only"
    if channel.about and channel.about.processes and channel.about.is_property and not record.fields.is_enforced:
        return "its limits are its device's"
    if not channel.about and record.device is not None and not (record.fields.output or record.fields.as_base):
        return "a device's input is read-only"
    return None


class Access:
    def __init__(self, plan: Plan, table: Table) -> None:
        self.plan = plan
        self.read_only = False
        self._table = table
        self._held: list[bool] = []

    @property
    def file(self) -> ServerFile:
        return self.plan.file

    def refusal(self, channel: Channel, client: Client) -> str | None:
        record = channel.table.records[channel.row]
        if why := why_read_only(channel):
            return why
        if self.read_only and not (record.housekeeping and record.key == "read_only"):
            return "the IOC has been made read-only"
        rules = self.file.access
        if record.housekeeping and rules and all(rule.asg for rule in rules):  # a C IOC's rules know nothing of these
            rules = None
        if rules is None:
            local = not record.housekeeping or ipaddress.ip_address(client.address).is_loopback
            return None if local else "with no access rules, the IOC takes commands only from its own host"
        group = record.fields.__dict__.get("asg")
        group = (
            ""
            if record.housekeeping
            else group
            if group and any(rule.asg == group for rule in rules)
            else DEFAULT_GROUP
        )
        name, _, field = record.name.partition(".")
        for rule in rules:
            # By the record's own name, so that an alias is no way round a rule.
            covers = rule.asg in (None, group) and rule.covers(self.file.prefix, name, field or channel.field)
            if covers and rule.admits(client.address, client.user, client.host) and self._holds(rule):
                if rule.write:
                    return None
                break
        return f"the access rules do not let {client.user or 'a nameless user'} at {client.address} write it"

    def _holds(self, rule: Rule) -> bool:
        if not rule.calc:
            return True
        expression, columns = compile_expression(rule.calc), self._table.columns
        variables = dict.fromkeys((*expression.letters, "VAL"), np.zeros(1))
        for letter in expression.letters & rule.inputs.keys():
            record = self.plan.find(rule.inputs[letter])
            if not record or columns.severity[row := self._table.rows[record.name]] == Severity.INVALID:
                return False
            variables[letter] = columns.numbers.val[[row]]
        return bool(np.all(abs(expression.evaluate(variables) - 1) < 0.01))

    def has_changed(self) -> bool:
        """Whether a rule's expression has come to hold, or ceased to, since this was last asked."""
        before, self._held = self._held, [self._holds(rule) for rule in self.file.access or () if rule.calc]
        return before != self._held
