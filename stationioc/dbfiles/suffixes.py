"""Telling the files of a C IOC by their names."""

from pathlib import Path

DATABASES = (".db", ".template", ".tmpl", ".vdb", ".substitutions", ".substitution", ".subs", ".sub")
PROTOCOLS = (".proto", ".protocol", ".prot")
SCRIPTS = (".cmd", ".iocsh", ".boot", ".script", ".startup")


def is_script(path: Path) -> bool:
    """st.cmd often has its target's name after it, as st.cmd.linux."""
    return path.suffix.lower() in SCRIPTS or (path.name.startswith("st.cmd") and not path.name.endswith("ml"))


def is_epics_file(path: Path) -> bool:
    return path.suffix.lower() in DATABASES or is_script(path)
