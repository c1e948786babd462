"""The keys that name the files of a C IOC."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from stationioc.yamlfile.model import FilePath, Model, OneOrMore


class DatabaseKeys(Model):
    file: FilePath
    """A database, a template, a substitutions file or a startup script."""
    macros: dict[str, str] = Field(default_factory=dict)
    path: Annotated[tuple[FilePath, ...], OneOrMore] = ()
    """Folders of templates."""
    soft: bool = False
    """Leave out what we lack, as --soft does."""


def _keys(value: object) -> object:
    return {"file": value} if isinstance(value, str) else value


class DatabaseFile(Model):
    databases: Annotated[
        tuple[Annotated[DatabaseKeys, BeforeValidator(_keys, json_schema_input_type=DatabaseKeys | str)], ...],
        OneOrMore,
    ] = ()
    """The files of an EPICS IOC, whose records are served under their own names."""
    dbpf: tuple[tuple[str, str], ...] = ()
    """Pairs of a PV and a value, which are put in this order once the IOC has started."""
