"""PVAccess text that is not UTF-8, as older IOCs hold it. p4p refuses to read such a field."""

import codecs
import re

from p4p import Value

from stationioc.text import decoded

_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"')


def mend_text(structure: Value) -> None:
    """Replace all such text in a structure by what it means, as Channel Access text is read."""
    for name in structure.type().keys():  # noqa: SIM118 - a Type cannot be iterated
        try:
            field = structure[name]
        except UnicodeDecodeError as error:
            structure[name] = _texts(structure, name) if structure.type()[name] == "as" else decoded(error.object)
            continue
        for member in field if isinstance(field, list) else [field]:
            if isinstance(member, Value):
                mend_text(member)


def _texts(structure: Value, name: str) -> list[str]:
    """The error has only the first bad element of an array, but pvxs prints them all, with C's escapes."""
    line = re.search(rf"^    string\[\] {re.escape(name)} = (.*)", structure.tostr(), re.MULTILINE)
    assert line
    return [decoded(codecs.decode(text, "unicode_escape").encode("latin-1")) for text in _QUOTED.findall(line[1])]
