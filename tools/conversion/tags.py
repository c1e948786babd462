"""Info tags: autosave's, the archivers' and QSRV's."""

import re
from collections.abc import Collection
from typing import Any

from stationioc.layout.record_types import RECORD_TYPES

from .translation import Translation

_AUTOSAVE = ("autosaveFields", "autosaveFields_pass0", "autosaveFields_pass1")
_PERIOD = re.compile(r"(?:([0-9]{1,4}):)??(?:([0-9]{1,4}):)?([0-9]{1,8}(?:\.[0-9]*)?|\.[0-9]+)s?")
_SWITCHES = {"yes": "true", "true": "true", "on": "true", "no": "false", "false": "false", "off": "false"}


def carry_tags(draft: Translation, fields: Collection[str]) -> None:
    for tag, (text, _) in draft.source.info.items():
        if tag in _AUTOSAVE:
            _autosave(draft, tag, text, fields)
        elif tag == "archive":
            _archive(draft, text)
        elif tag == "Q:form" and "form" in RECORD_TYPES[draft.keys["type"]].model_fields:
            draft.keys["form"] = text
        else:
            draft.note(tag, "left out; this tag has no meaning here")


def _autosave(draft: Translation, tag: str, text: str, fields: Collection[str]) -> None:
    names = [name.strip(".$") for name in text.upper().replace(",", " ").split()]
    if saved := [name for name in names if name in fields]:
        draft.keys["autosave"] = list(dict.fromkeys([*draft.keys.get("autosave", ()), *saved]))
    if lacking := [name for name in names if name not in fields]:
        draft.note(tag, f"{', '.join(lacking)} left out; there is no such field here")


def _archive(draft: Translation, text: str) -> None:
    """Sites spell this tag in many ways, so take a mode and a period in any order."""
    sampling: dict[str, Any] = {}
    switch, unread = "true", []
    for word in re.findall(r"[^\s,;]+", text):
        plain = word.lower().removesuffix(":")
        if plain in ("monitor", "scan") and "mode" not in sampling:
            sampling["mode"] = plain
        elif (period := _PERIOD.fullmatch(plain)) and "period" not in sampling:
            hours, minutes, seconds = (float(part or 0) for part in period.groups())
            if seconds := hours * 3600 + minutes * 60 + seconds:
                sampling["period"] = f"{seconds:.12g}s"
        elif plain in _SWITCHES:
            switch = _SWITCHES[plain]
        elif plain != "val":
            unread.append(word)
    draft.keys["archive"] = dict(sorted(sampling.items())) if sampling and switch == "true" else switch
    if unread:
        draft.note("archive", f"{', '.join(unread)} left out; only VAL, a mode and a period are carried")
