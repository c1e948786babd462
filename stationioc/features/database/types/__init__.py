"""A module for each record type. Its `Support` says what processing the record means."""

from functools import cache
from importlib import import_module

from stationioc.features.database.model import Linked
from stationioc.features.database.support import Support

# By name, in the order in which base processes the types of a scan: its module.
MODULES = {
    "aai": "waveform",
    "aao": "aao",
    "ai": "ai",
    "ao": "ao",
    "asyn": "asyn",
    "bi": "bi",
    "bo": "bo",
    "busy": "busy",
    "calc": "calc",
    "calcout": "calcout",
    "compress": "compress",
    "dfanout": "dfanout",
    "fanout": "fanout",
    "int64in": "longin",
    "int64out": "longout",
    "longin": "longin",
    "longout": "longout",
    "lsi": "stringin",
    "lso": "stringout",
    "mbbi": "mbbi",
    "mbbiDirect": "mbbi_direct",
    "mbbo": "mbbo",
    "mbboDirect": "mbbo_direct",
    "other": "other",
    "scalcout": "scalcout",
    "sel": "sel",
    "seq": "seq",
    "sseq": "sseq",
    "stringin": "stringin",
    "stringout": "stringout",
    "subArray": "sub_array",
    "transform": "transform",
    "waveform": "waveform",
}
NAMES = {name.lower(): name for name in MODULES}


@cache
def support_of(kind: str) -> type[Support[Linked]]:
    """By a type's name in lower case. A module is loaded only when a file uses it."""
    name = NAMES[kind]
    found: type[Support[Linked]] = getattr(import_module(f"{__name__}.{MODULES[name]}"), f"{kind.capitalize()}Support")
    found.complete(name)
    return found
