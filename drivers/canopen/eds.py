"""Reading an EDS or DCF with the canopen library, which passes over what it does not expect, or fails on it."""

import configparser
import io
import re
from collections.abc import Iterator
from pathlib import Path

from canopen import ObjectDictionary
from canopen.objectdictionary.eds import import_eds

from stationioc import StationError
from stationioc.errors import reason
from stationioc.text import read_text

MAX_FILE = 8 * 2**20
_WHOLE = "0x[0-9a-f]+|0|[1-9][0-9]*"
_KEYS = {  # as the library spells them, with their values
    "ParameterName": ".*",
    "ObjectType": _WHOLE,
    "DataType": _WHOLE,
    "AccessType": "ro|wo|rw|rwr|rww|const",
    "PDOMapping": "0|1|0x0*[01]",
    "CompactSubObj": _WHOLE,
    "NrOfEntries": "[0-9]+",
    **dict.fromkeys(("DefaultValue", "ParameterValue", "LowLimit", "HighLimit"), ".*"),
}
_SPELLINGS = {key.lower(): key for key in _KEYS}


def read_eds(path: Path, node: int) -> ObjectDictionary:
    """Raises `StationError`."""
    source = io.StringIO("\n".join([*_tidy_lines(path), "[DeviceInfo]"]))
    source.name = path.name
    try:
        objects = import_eds(source, node)
    except Exception as error:
        why = " ".join(str(error).split())[:300] if isinstance(error, configparser.Error) else reason(error)
        raise StationError(f"{path} is not a valid EDS or DCF: {why}") from None
    if not len(objects):
        raise StationError(f"{path} describes no objects; is it an EDS or DCF?")
    return objects


def _tidy_lines(path: Path) -> Iterator[str]:
    """Each keeps its number. Sections that describe no object are blanked, as they are often incomplete."""
    is_wanted, section = True, ""
    for number, line in enumerate(map(str.strip, read_text(path, MAX_FILE).split("\n")), 1):
        if header := re.match(r"\[\s*(.*?)\s*\]", line):
            section = header[1].lower()
            is_wanted = bool(re.fullmatch("[0-9a-f]{1,4}(sub[0-9a-f]+|name)?", section))
            line = f"[{section.upper().replace('SUB', 'sub').replace('NAME', 'Name')}]"
        elif re.fullmatch("[0-9a-f]{4}value", section) and re.match("[0-9]", line):
            raise StationError(f"{path}:{number}: the values of a compact array are not read; move them to settings")
        elif is_wanted and (key := _SPELLINGS.get(line.partition("=")[0].strip().lower())):
            value = re.sub(r"\s;.*", "", line.partition("=")[2]).strip()
            if value and not re.fullmatch(_KEYS[key], value, re.IGNORECASE):
                raise StationError(f"{path}:{number}: {value!r} is not a valid {key}")
            is_unset = (not value and _KEYS[key] != ".*") or (key, value) == ("CompactSubObj", "0")
            line = "" if is_unset else f"{key}={value}"
        yield line if is_wanted else ""
