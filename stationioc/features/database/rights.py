"""The groups of an access security file, as access rules."""

import ipaddress
import socket
from collections.abc import Collection, Iterator

from stationioc.dbfiles.scanner import fault
from stationioc.dbfiles.security import AsGroup, AsRule
from stationioc.features.database.lacks import Lacks
from stationioc.layout.access import DEFAULT_GROUP
from stationioc.yamlfile.faults import Place

Keys = dict[str, object]


def check_reading(groups: dict[str, AsGroup], used: Collection[str], lacks: Lacks) -> None:
    """Anyone who can reach us can read."""
    for name in sorted({name if name in groups else DEFAULT_GROUP for name in used}):
        group = groups.get(name) or AsGroup(next(iter(groups.values())).place)
        open_to_all = (rule for rule in group.rules if rule.users is None and rule.hosts is None and not rule.calc)
        if not any(rule.level and rule.access != "NONE" for rule in open_to_all):
            lacks.add(group.place, f"ASG({name})", "limit on reading", "anyone can read its records")


def rules_of(name: str, group: AsGroup, inputs: dict[str, str], by_address: bool) -> Iterator[tuple[Keys, Place]]:
    for rule in group.rules:
        if rule.access != "WRITE":
            continue
        keys: Keys = {"asg": name} | ({} if rule.level else {"level": 0})
        keys |= {} if rule.users is None else {"users": rule.users}
        keys |= {"calc": rule.calc, "inputs": inputs} if rule.calc else {}
        for hosts in _hosts(rule, by_address):
            yield keys | hosts, rule.place
    yield {"asg": name, "write": False}, group.place


def _hosts(rule: AsRule, by_address: bool) -> list[Keys]:
    if rule.hosts is None:
        return [{}]
    addresses, names = (
        [host for host in rule.hosts if _is_address(host)],
        [host for host in rule.hosts if not _is_address(host)],
    )
    for name in names if by_address else ():
        try:
            addresses.append(socket.gethostbyname(name))
        except (OSError, UnicodeError):
            raise fault(rule.place, f"cannot find the address of the host {name}") from None
    return [
        {key: listed} for key, listed in (("hosts", addresses), ("host_names", [] if by_address else names)) if listed
    ]


def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False
