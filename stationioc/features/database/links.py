"""The text of a link between records."""

import json
import re
from typing import NamedTuple

import yaml

from stationioc.dbfiles.values import constant
from stationioc.errors import unknown
from stationioc.layout.names import split_protocol
from stationioc.records.filters import parse_filters

# In the order in which base looks for them.
PROCESSING = ("NPP", "CPP", "PP", "CA", "CP")
SEVERITIES = ("NMS", "MSI", "MSS", "MS")
PROTOCOLS = ("CA", "PVA")
EACH = "each"  # in place of CP, for a calc of our own files: at every processing of its input


class RecordLink(NamedTuple):
    record: str
    field: str = "VAL"
    process: str = ""  # NPP, PP, CP, CPP or EACH; empty if the link does not say
    severity: str = ""
    protocol: str = ""  # ca or pva, if the link says so
    written: str = ""  # its PV, as the file has it
    filters: str = ""
    is_local: bool = False

    @property
    def pv(self) -> str:
        return self.record if self.field == "VAL" and not self.filters else f"{self.record}.{self.field}{self.filters}"


def link_text(value: object) -> object:
    """In YAML, a link's JSON form needs no quotes."""
    return json.dumps(value) if isinstance(value, dict | list) else value.strip() if isinstance(value, str) else value


def parse_link(text: str, as_base: bool) -> RecordLink | None:
    """None for a constant, or for no link. Raises ValueError."""
    if not text or constant(text) is not None:
        return None
    if text.startswith("{"):
        return _from_json(text)
    if text.startswith(("@", "#", "[")):
        raise ValueError("expected a record's name or a constant; a hardware address needs a driver's `io`")
    target, *words = text.split()
    if as_base:  # it looks for each word anywhere in the rest, and takes the first that it finds
        rest = " ".join(words)
        words = [next((word for word in group if word in rest), "") for group in (PROCESSING, SEVERITIES)]
        words += ["PVA"] * ("PVA" in rest.split())
    elif odd := set(words) - {*PROCESSING, *SEVERITIES, *PROTOCOLS}:
        raise ValueError(unknown("link option", odd.pop(), (*PROCESSING, "PVA", *SEVERITIES)))
    protocol, target = split_protocol(target, next((word.lower() for word in words if word in PROTOCOLS), ""))
    process = next((word for word in words if word in PROCESSING and word != "CA"), "")
    return _link(target, process, next((word for word in words if word in SEVERITIES), ""), protocol)


def _link(target: str, process: str, severity: str, protocol: str) -> RecordLink:
    record, _, field = target.partition(".")
    if protocol not in ("", "ca", "pva") or not record or len(target) > 200 or not target.isprintable():
        raise ValueError(f"{target!r} is not the name of a PV")
    field, filters = re.findall(r"^(\w*\$?)(.*)", field)[0]
    parse_filters(filters)
    return RecordLink(
        record, f"VAL{field}" if field in ("", "$") else field, process, severity, protocol, target, filters
    )


def _from_json(text: str) -> RecordLink:
    try:
        content = yaml.load(re.sub(r"""([{,]\s*["']?\w+["']?):""", r"\1: ", text), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        content = None
    match content:
        case {"pva": str(pv)}:
            return _link(pv, "", "", "pva")
        case {"pva": {"pv": str(pv), **rest}} if rest.keys() <= {"proc", "sevr", "Q", "pipeline", "retry", "monorder"}:
            process = {"true": "PP", "false": "NPP"}.get(word := str(rest.get("proc")), word)
            severity = {"true": "MS"}.get(word := str(rest.get("sevr")), word)
            return _link(pv, process * (process in PROCESSING), severity * (severity in SEVERITIES), "pva")
    raise ValueError("of the JSON links, there are only const and pva, with pv, proc and sevr")
