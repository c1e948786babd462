"""Laying a device's or a branch's keys over those of its layout."""

from collections import ChainMap
from collections.abc import Mapping

from stationioc.errors import StationError, reason
from stationioc.layout.entry_points import find_layout
from stationioc.layout.plan import Sources
from stationioc.yamlfile.macros import Given
from stationioc.yamlfile.nodes import Entries, read_tree
from stationioc.yamlfile.section import Section


def with_layout(
    section: Section, name: str | None, own: dict[str, str], macros: Mapping[str, str], sources: Sources
) -> Section | None:
    """Mappings merge, so its records stand beside the layout's."""
    if not name:
        return section
    try:
        path = find_layout(name, section.child("layout").place.file.parent)
        layout = read_tree(path, ChainMap(own, macros), section.faults, sources.texts)  # type: ignore[arg-type]
    except (StationError, OSError, ValueError) as error:
        section.fault(reason(error), "layout")
        return None
    if not isinstance(layout, Entries) or not layout.keys().isdisjoint((*sources.parts, "layout")):
        section.fault(
            f"{path} is not a layout: one has `records`, and any other keys of a device or a branch", "layout"
        )
        return None
    return Section(layout.under(section.data), section.place, section.keys, section.faults)


def warn_of_unused(section: Section, macros: Given) -> None:
    """A misspelt one would leave a default in force."""
    for name in sorted(macros.unused):
        section.child("macros").child(name).warn("no layout uses this macro")
