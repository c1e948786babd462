"""What drivers have found at run time, laid under the file."""

from collections.abc import Mapping
from typing import Any

from stationioc.yamlfile.nodes import Entries, as_tree
from stationioc.yamlfile.section import Section

PARTS = ("records", "devices", "links")
Found = Mapping[str, Mapping[str, Any]]  # each of the parts, as a driver has written it
Findings = Mapping[str, Found]  # by the device that found them


def with_findings(top: Section, findings: Findings) -> Section:
    """The file wins: a device is left out if the file has its key, or a link to its address."""
    devices, links = top.child("devices").data, top.child("links").data or {}
    if not findings or not isinstance(devices, Entries) or not isinstance(links, dict):
        return top
    addresses = [pair for link in links.values() if isinstance(link, dict) for pair in link.items()]
    tree = top.data
    for finder, found in findings.items():
        if not isinstance(devices.get(finder), Entries):
            continue
        new_links = {
            name: link
            for name, link in found["links"].items()
            if name not in links and not any((kind, link.get(kind)) in addresses for kind in ("tcp", "udp", "serial"))
        }
        new = {
            key: device
            for key, device in found["devices"].items()
            if key not in devices and (device.get("link") in new_links or device.get("link") not in found["links"])
        }
        used = {name: link for name, link in new_links.items() if any(d.get("link") == name for d in new.values())}
        under = as_tree(
            {"links": used, "devices": new | {finder: {"records": found["records"]}}}, devices.places[finder]
        )
        tree = tree.under(under).under(tree)  # twice, to keep the file's order
    return Section(tree, top.place, top.keys, top.faults)
