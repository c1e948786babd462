"""The plan of an embedded IOC, from a file or from a mapping that stands for one."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import yaml

from stationioc.errors import StationError
from stationioc.kinds import PARTS
from stationioc.layout.loader import plan_file
from stationioc.layout.plan import Plan, Sources
from stationioc.yamlfile.faults import FaultyFile
from stationioc.yamlfile.nodes import MAX_DEPTH

Source = str | os.PathLike[str] | Mapping[str, object]
"""The path of an IOC's file, or a mapping with the keys that such a file has."""

MAPPING = "<mapping>"  # the name of the file that it stands for, which is in the working folder


def plan_source(source: Source, macros: Mapping[str, str], drivers: Mapping[str, type]) -> Plan:
    """Raises `StationError` with every fault."""
    if not isinstance(source, Mapping):
        return plan_file(Sources(Path(source).absolute(), PARTS, dict(macros), dict(drivers)))
    path, classes = Path(MAPPING).absolute(), dict(drivers)
    text = yaml.safe_dump(_plain(source, classes, ()), sort_keys=False, allow_unicode=True)
    try:
        return plan_file(Sources(path, PARTS, dict(macros), classes, text=text))
    except FaultyFile as error:  # its user has never seen the lines, and goes by the keys
        lines = str(error).splitlines()
        raise StationError(
            "\n".join(
                line.removeprefix(str(path)).partition(" ")[2] if line.startswith(str(path)) else line for line in lines
            )
        ) from None


def _plain(data: object, classes: dict[str, type], keys: tuple[str, ...]) -> object:
    """As YAML can hold it. A class becomes a name for it in `classes`."""
    if len(keys) > MAX_DEPTH:
        raise StationError(f"{keys[0]}: nested more than {MAX_DEPTH} deep")
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): _plain(value, classes, (*keys, str(key))) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item, classes, (*keys, str(index))) for index, item in enumerate(data)]
    if isinstance(data, type):
        classes[name := f"class{len(classes)}:{data.__name__}"] = data
        return name
    if data is None or isinstance(data, bool):
        return data
    if isinstance(data, str | int | float | Path):
        return str(data)
    raise StationError(f"{'.'.join(keys)}: expected text, a number, a list, a mapping or a class, not {data!r:.60}")
