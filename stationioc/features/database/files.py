"""The keys that name the files of a C IOC."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from stationioc.yamlfile.model import FilePath, Model, OneOrMore


class DatabaseKeys(Model):
    file: FilePath
    """A `.db` or `.template` file, a substitutions file, or a startup script such as `st.cmd`."""
    macros: dict[str, str] = Field(default_factory=dict)
    """The values of the file's macros, by name."""
    path: Annotated[tuple[FilePath, ...], OneOrMore] = ()
    """The folders in which to look for templates."""
    soft: bool = False
    """With `true`, a record whose type or device support stationioc lacks is served as a soft one, as with `--soft`."""


def _keys(value: object) -> object:
    return {"file": value} if isinstance(value, str) else value


class DatabaseFile(Model):
    databases: Annotated[
        tuple[Annotated[DatabaseKeys, BeforeValidator(_keys, json_schema_input_type=DatabaseKeys | str)], ...],
        OneOrMore,
    ] = ()
    """The files of an existing EPICS IOC. Their records are served under their own names, with no prefix."""
    dbpf: tuple[tuple[str, str], ...] = ()
    """Pairs of a PV and a value, which are put in this order once the IOC has started."""
