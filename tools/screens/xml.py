"""Building XML from plain values."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from stationioc.text import printable


def fill(element: Element, **content: object) -> Element:
    """Each value becomes a child: text, a mapping of more, an element, or a list of elements."""
    for tag, value in content.items():
        child = SubElement(element, tag)
        if isinstance(value, dict):
            fill(child, **value)
        elif isinstance(value, Element | list):
            child.extend(value if isinstance(value, list) else [value])
        else:
            child.text = str(value).lower() if isinstance(value, bool) else str(value)
    return element


def plain(text: str) -> str:
    """A user's text, in which Phoebus must see no macro.

    Only a `$` that needs it is escaped, as Phoebus does not everywhere take the backslash away again.
    """
    return re.sub(r"\$(?=[({])|(?<=\\)\$", r"\\$", printable(text))


def save(root: Element, path: Path) -> None:
    indent(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree(root).write(path, "UTF-8", xml_declaration=True)
