"""A record on its way from the database to YAML."""

from dataclasses import dataclass, field
from typing import Any

from stationioc.dbfiles.database import DbRecord, Note, shown, summary


@dataclass(eq=False)
class Translation:
    source: DbRecord
    keys: dict[str, Any] = field(default_factory=dict)  # text, or lists and mappings of it; none once dropped
    notes: dict[str, Note] = field(default_factory=dict)  # by field or info tag; "" for the record itself

    @property
    def is_calc(self) -> bool:
        return self.keys.get("type") == "calc"

    def note(self, name: str, message: str) -> None:
        """Say what became of a field or info tag. The last word on it stands."""
        source = self.source
        subject = f"{source.name}.{name}" if name else source.name
        if value := source.fields.get(name) or source.info.get(name):
            subject = f"{subject if name in source.fields else f'{source.name} info {name}'} = {shown(value.text)}"
        self.notes[name] = Note((value or source).place, subject, message)

    def drop(self, why: str) -> None:
        self.keys, self.notes = {}, {}
        self.note("", f"record left out; {why} ({summary(self.source)})")
