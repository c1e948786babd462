"""The rows of a table of keys, from a model."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from families import Family, family_of, is_worked_out
from markup import code, fault, prose, table
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from source import attribute_texts
from values import default_words, kind_of, words

from stationioc.features.database.model import Linked
from stationioc.features.database.support import Support
from stationioc.layout.record_types import LIMITS, Numeric

REQUIRED = "required"
Links = Mapping[str, str]  # by the name of a model: a link to its table


class Row(NamedTuple):
    key: str
    value: str
    default: str
    meaning: str


def rows_of(
    model: type[BaseModel], links: Links, owner: str = "", support: type[Support[Linked]] | None = None
) -> list[Row]:
    """For a linked record, `support` has the docstrings and the defaults of the fields that change as it runs."""
    owner = owner or model.__name__
    texts = attribute_texts(model) | (attribute_texts(support) if support else {})
    found: dict[str | Family, list[Row]] = defaultdict(list)
    for name, field in model.model_fields.items():
        key = field.alias or name
        family = None if name in texts else family_of(owner, key)
        if support and not (name in texts or family) and is_worked_out(owner, key):
            continue
        default = field.get_default(call_default_factory=True, validated_data={})
        if support and key.upper() in support.live:
            default = getattr(support, key)
        if issubclass(model, Numeric) and any(key == limit for limit, *_ in LIMITS):
            default = None  # it reads as 0, but does not apply
        kind = kind_of(field.annotation, field.metadata)
        meaning = prose(family.meaning if family else texts.get(name, "")) or fault(f"{owner}.{key} has no description")
        shown = REQUIRED if field.is_required() else default_words(default, kind)
        found[family or key].append(Row(code(key), _value(key, field, links), shown, meaning))
    rows = [_folded(rows, isinstance(each, Family) and each.is_series) for each, rows in found.items()]
    return sorted(rows, key=lambda row: (row.default != REQUIRED, "…" in row.key))


def _value(key: str, field: FieldInfo, links: Links) -> str:
    def link(name: str) -> str:
        return links.get(name) or fault(f"{name} has no table")

    if isinstance(extra := field.json_schema_extra, dict) and "entries" in extra:
        return f"{link(str(extra['entries']))}, by name"
    if key == "io":
        return link(key)
    return words(kind_of(field.annotation, field.metadata), lambda model: link(model.__name__))


def _folded(rows: list[Row], is_series: bool) -> Row:
    keys = [row.key for row in rows]
    return rows[0]._replace(key=f"{keys[0]} … {keys[-1]}" if is_series and len(keys) > 3 else ", ".join(keys))


def key_table(rows: Iterable[Row]) -> str:
    return table(("Key", "Value", "Default", "Meaning"), rows)
