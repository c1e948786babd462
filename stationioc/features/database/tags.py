"""What a record's info tags, and Diamond's #% comments, say is saved and archived."""

import re
from collections.abc import Iterator

from stationioc.dbfiles.database import DbRecord, Value

_AUTOSAVE = ("autosaveFields", "autosaveFields_pass0", "autosaveFields_pass1")
_PERIOD = re.compile(r"(?:([0-9]{1,4}):)??(?:([0-9]{1,4}):)?([0-9]{1,8}(?:\.[0-9]*)?|\.[0-9]+)s?")
_SWITCHES = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}


def _commented(record: DbRecord, word: str) -> list[Value]:
    return [Value(text.removeprefix(word), place) for text, place in record.comments if text.split()[:1] == [word]]


def saved_fields(record: DbRecord) -> Iterator[Value]:
    for text, place in [
        *(record.info[tag] for tag in _AUTOSAVE if tag in record.info),
        *_commented(record, "autosave"),
    ]:
        names = (name.strip(".$") for name in text.upper().replace(",", " ").split())
        yield from (Value(name, place) for name in names if not name.isdecimal())  # a number is Diamond's pass


def archive_tags(record: DbRecord) -> list[Value]:
    return [*([record.info["archive"]] if "archive" in record.info else []), *_commented(record, "archiver")]


def sampling(text: str) -> tuple[bool | dict[str, str], list[str]]:
    """The key `archive`, and the words that are not understood. Sites write a mode and a period in any order."""
    keys: dict[str, str] = {}
    switch, unread = True, []
    for word in re.findall(r"[^\s,;]+", text):
        plain = word.lower().removesuffix(":")
        if plain in ("monitor", "scan") and "mode" not in keys:
            keys["mode"] = plain
        elif (period := _PERIOD.fullmatch(plain)) and "period" not in keys:
            hours, minutes, seconds = (float(part or 0) for part in period.groups())
            if seconds := hours * 3600 + minutes * 60 + seconds:
                keys["period"] = f"{seconds:.12g}s"
        elif plain in _SWITCHES:
            switch = _SWITCHES[plain]
        elif plain != "val":
            unread.append(word)
    return dict(sorted(keys.items())) if keys and switch else switch, unread
