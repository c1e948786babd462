"""The tables of record types, in which the keys that several types share stand once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import NamedTuple

from keys import Links, Row, key_table, rows_of
from markup import anchor, code, listed, prose, see, table
from values import NUMBER, WHOLE_NUMBER

from stationioc.features.database import bits, conversion, model, selection
from stationioc.features.database.types import MODULES, support_of
from stationioc.layout import record_types as plain
from stationioc.yamlfile.model import Extension, extended


class Section(NamedTuple):
    """It takes the keys that all types of this base have in common, and that no earlier section has taken."""

    title: str
    base: type | tuple[type, ...]
    text: str = ""


class RecordType(NamedTuple):
    model: type
    rows: list[Row]
    tables: list[str]  # links to those that have its keys
    text: str = ""


PLAIN = (
    Section("Every record", plain.Fields),
    Section("Outputs", plain.Output),
    Section("Display", plain.Displayed),
    Section("Limits and deadbands", plain.Numeric, "In the types that hold an integer, the numbers must be whole."),
    Section("Drive limits", (plain.Ao, plain.Longout, plain.Int64out)),
    Section("Analog values", plain.Ai),
    Section("States", plain.Enumerated),
    Section("Two states", plain.Bi),
    Section("Sixteen states", plain.MultiBit),
    Section("Posting", plain.Posted),
    Section("Long strings", plain.Lsi),
    Section("Arrays", plain.Waveform),
    Section("Calculation", plain.Calculated),
)
LINKED = (
    Section("Every linked record", model.Linked),
    Section("Units", model.Shown),
    Section("Precision", model.Precise),
    Section("Device type and simulation", model.Simulable),
    Section("Input links", model.Incoming),
    Section("Output links", model.Outgoing),
    Section("Conversion", conversion.Converted),
    Section("Bit fields", bits.Shifted),
    Section("Choosing links", selection.Triggered),
)
SYNAPPS = {"scalcout", "sseq", "transform"}


def record_tables(extensions: tuple[Extension, ...], links: Links) -> tuple[list[str], list[str]]:
    """The blocks of the page of records, and of the page of linked records."""
    types = {
        name: RecordType(each, rows_of(extended(each, extensions), links, name), [])
        for name, each in plain.RECORD_TYPES.items()
    }
    plain_blocks, shared = _tables(types, PLAIN, "ioc/records.md")
    linked = {}
    for name in MODULES:
        support = support_of(name.lower())
        rows = rows_of(extended(support.model, extensions), links, name, support)
        inherited = {title: each for title, each in shared.items() if _has(rows, each)}
        own = [row for row in rows if not any(row in each for each in inherited.values())]
        tables = [f"[{title}](records.md{anchor(title)})" for title in inherited if title != PLAIN[0].title]
        what = "" if name in types else prose(import_module(support.__module__).__doc__ or "")
        linked[name] = RecordType(support.model, own, tables, what)
    return plain_blocks, _tables(linked, LINKED, "ioc/record-links.md")[0]


def _has(rows: list[Row], shared: list[Row]) -> bool:
    """Whether a type has all the keys of a table, and at least one of them just as it stands there."""
    return {row.key for row in shared} <= {row.key for row in rows} and not set(shared).isdisjoint(rows)


def _tables(
    types: Mapping[str, RecordType], sections: Sequence[Section], topic: str
) -> tuple[list[str], dict[str, list[Row]]]:
    """Also returns, by the title of each table, its rows as each of its types has them."""
    blocks: list[str] = []
    taken: dict[str, list[Row]] = {}

    def add(title: str, names: list[str], text: str) -> None:
        common = set.intersection(*({(row.key, row.meaning) for row in types[name].rows} for name in names))
        by_key: dict[str, dict[str, Row]] = defaultdict(dict)
        for name in names:
            for row in [row for row in types[name].rows if (row.key, row.meaning) in common]:
                by_key[row.key][name] = row
                types[name].rows.remove(row)
            if len(names) < len(types):
                types[name].tables.append(f"[{title}]({anchor(title)})")
        taken[title] = [row for each in by_key.values() for row in each.values()]
        topics = see("ioc/synapps.md" if SYNAPPS.issuperset(names) else topic, folder="..")
        blocks.extend((f"## {title}", f"{text} {topics}".strip(), key_table(map(_merged, by_key.values()))))

    for section in sections:
        names = [name for name, each in types.items() if issubclass(each.model, section.base)]
        whose = f"These are keys of {listed(map(code, names))}." if len(names) < len(types) else "All types have these."
        add(section.title, names, f"{whose} {section.text}".strip())
    alike = defaultdict(list)
    for name, each in types.items():
        if each.rows:
            alike[frozenset((row.key, row.meaning) for row in each.rows)].append(name)
    for names in alike.values():
        add(listed(names), names, types[names[0]].text if len(names) == 1 else "")
    overview = table(("Type", "Its other keys"), ((code(name), ", ".join(each.tables)) for name, each in types.items()))
    return [overview, *blocks], taken


def _merged(by_type: dict[str, Row]) -> Row:
    values = {name: row.value for name, row in by_type.items()}
    value = NUMBER if set(values.values()) == {NUMBER, WHOLE_NUMBER} else _by_type(values)
    default = _by_type({name: row.default for name, row in by_type.items()})
    return next(iter(by_type.values()))._replace(value=value, default=default)


def _by_type(cells: dict[str, str]) -> str:
    """The commonest, and then each exception."""
    names = defaultdict(list)
    for name, cell in cells.items():
        names[cell].append(code(name))
    usual, *others = sorted(names, key=lambda cell: -len(names[cell]))
    return "; ".join(filter(None, [usual, *(f"for {listed(names[cell])}, {cell or 'none'}" for cell in others)]))
