"""Whether a client may write to a channel."""

import ipaddress

from stationioc.layout.files import ServerFile
from stationioc.records.channel import Channel
from stationioc.serve.gate import Client


class Access:
    def __init__(self, file: ServerFile) -> None:
        self.file = file
        self.read_only = False

    def refusal(self, channel: Channel, client: Client) -> str | None:
        record = channel.table.records[channel.row]
        if record.housekeeping and (channel.about or not record.fields.output):
            return "a housekeeping record is read-only"
        if record.derived and not record.fields.output and channel.field in ("VAL", "PROC", "SCAN"):
            return "the IOC works this record out, so it is read-only"
        if channel.about and not channel.about.writable:
            return f"{channel.field} is read-only"
        if not channel.about and record.device is not None and not record.fields.output:
            return "a device's input is read-only"
        if self.read_only and not (record.housekeeping and record.key == "read_only"):
            return "the IOC has been made read-only"
        if self.file.access is None:
            local = not record.housekeeping or ipaddress.ip_address(client.address).is_loopback
            return None if local else "with no access rules, the IOC takes commands only from its own host"
        # By the record's own name, so that an alias is no way round a rule.
        for rule in self.file.access:
            if rule.covers(self.file.prefix, record.name, channel.field) and rule.admits(client.address, client.user):
                if rule.write:
                    return None
                break
        return f"the access rules do not let {client.user or 'a nameless user'} at {client.address} write it"
