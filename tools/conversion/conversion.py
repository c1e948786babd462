"""From a database file to the YAML of an IOC, which our own loader has accepted."""

import os
import re
import tempfile
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from stationioc.dbfiles.database import Note, parse
from stationioc.dbfiles.templates import expand_file
from stationioc.epics import MAX_NAME
from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.draft import NOT_IN_NAMES
from stationioc.layout.plan import Plan
from stationioc.yamlfile.faults import FaultyFile

from .calcs import link_calcs
from .fields import translate
from .translation import Translation
from .writer import write_yaml


class Conversion(NamedTuple):
    text: str
    notes: list[Note]
    found: int
    carried: int


def convert_file(path: Path, macros: Iterable[str] = (), folders: Iterable[str] = ()) -> Conversion:
    database = parse(expand_file(path, macros, folders))
    if not database.records:
        raise StationError("\n".join([*map(str, database.notes), f"{path}:1: defines no records"]))
    drafts = {name: translate(record) for name, record in database.records.items()}
    for name, draft in drafts.items():
        if draft.keys and (why := _unusable(name)):
            draft.drop(why)

    prefix, housekeeping = _prefix([name for name, draft in drafts.items() if draft.keys])
    for name in housekeeping & drafts.keys():
        drafts[name].drop("a housekeeping PV has its name")
    link_calcs({name: drafts[record.name] for name, record in database.names.items()}, prefix)
    carried = [draft for draft in drafts.values() if draft.keys]
    # Where some records are tagged for the archiver, the others were not meant for it.
    tagged = any("archive" in record.info for record in database.records.values())
    for draft in carried:
        _carry_aliases(draft, housekeeping)
        if tagged:
            draft.keys.setdefault("archive", "false")

    name = re.sub(r"[^A-Za-z0-9_-]+", "_", path.stem).lstrip("-")[:25] or "converted"
    top = {"ioc": name, **({"prefix": prefix} if prefix else {}), "autosave": "false"}
    text = write_yaml(top, database.notes, drafts.values())
    try:
        _load(text)
    except FaultyFile as error:
        raise StationError(f"{path}: nothing written, since the YAML would not be valid:\n{error}") from None
    notes = [*database.notes, *(note for draft in drafts.values() for note in draft.notes.values())]
    return Conversion(text, notes, len(drafts), len(carried))


def _load(text: str) -> Plan:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "converted.yaml")
        path.write_text(text, encoding="utf-8")
        return load(path)


def _unusable(name: str) -> str | None:
    if bad := NOT_IN_NAMES.search(name):
        return f"a PV's name cannot hold {bad[0]!r}"
    if not 0 < len(name) <= MAX_NAME:
        return f"its name has {len(name)} characters, and Channel Access carries 1 to {MAX_NAME}"
    if name.rpartition(":")[2] == "<<":
        return "a YAML file would take << for a merge"
    return None


def _prefix(names: list[str]) -> tuple[str, set[str]]:
    """The longest shared start that ends in a colon and leaves room for the housekeeping PVs; and their names."""
    common = os.path.commonprefix([name[:-1] for name in names])  # noqa: RUF071
    for prefix in (common[:end] for end in range(len(common), 0, -1) if common[end - 1] == ":"):
        with suppress(FaultyFile):
            if (own := _housekeeping(prefix)).isdisjoint(names):
                return prefix, own
    return "", _housekeeping("")


def _housekeeping(prefix: str) -> set[str]:
    return set(_load(write_yaml({"ioc": "trial", "prefix": prefix}, (), ())).records)


def _carry_aliases(draft: Translation, housekeeping: Collection[str]) -> None:
    for alias, place in draft.source.aliases.items():
        if why := "a housekeeping PV has its name" if alias in housekeeping else _unusable(alias):
            draft.notes[f"alias {alias}"] = Note(place, f"{draft.source.name} alias {alias}", f"left out; {why}")
        else:
            draft.keys.setdefault("alias", []).append(alias)
