"""Keys that share one row, and their meanings. Most are made in a loop, and so have no place for a docstring."""

import re
from typing import NamedTuple

from source import attribute_texts

from stationioc.layout.record_types import Ao


class Family(NamedTuple):
    pattern: str
    meaning: str
    is_series: bool = True
    """Whether its first and last key stand for all."""


_STATE = "(zr|on|tw|th|fr|fv|sx|sv|ei|ni|te|el|tv|tt|ft|ff)"
_STATES = (
    Family(f"{_STATE}st", "The labels of states 0 to 15, if you do not give `states`."),
    Family(f"{_STATE}sv", "The alarm severity of each state."),
    Family(f"{_STATE}vl", "The number that the device has for each state. If all are 0, it is the state's position."),
)
_INPUTS = Family("inp[a-u]", "Where each letter is read from.")
_LETTERS = Family("[a-u]", "The value of each letter at start. For a letter with no input it is a constant.")
_RECORDS = Family("inp[a-u]", "The record that each letter of the expression stands for, from A to U.")
_DRIVE_LIMITS = tuple(Family(key, attribute_texts(Ao)[key]) for key in ("drvh", "drvl"))
_BITS = Family("b1?[0-9a-f]", "The 32 bits of the value, the lowest first.")
_DELAYS = Family("dly.", "The seconds to wait before each step.")
_STEPS = (
    _DELAYS,
    Family("dol.", "Where each step reads its value."),
    Family("lnk.", "Where each step writes its value."),
    Family("do.", "The number that each step writes, if it reads none."),
)

# By the name of a record type or of a model.
FAMILIES: dict[str, tuple[Family, ...]] = {
    "StepKeys": (_RECORDS._replace(meaning="For `until`, the record that each letter from A to U stands for."),),
    "InterlockKeys": (_RECORDS,),
    "longout": _DRIVE_LIMITS,
    "int64out": _DRIVE_LIMITS,
    "mbbi": _STATES,
    "mbbo": _STATES,
    "mbbiDirect": (_BITS,),
    "mbboDirect": (_BITS,),
    "calc": (_INPUTS, _LETTERS),
    "calcout": (_INPUTS, _LETTERS),
    "sel": (Family("inp[a-l]", "The inputs to choose from."),),
    "fanout": (Family("lnk.", "The records to process, numbered from 0 to 15."),),
    "dfanout": (Family("out.", "Where the value is written."),),
    "seq": _STEPS,
    "sseq": (
        *_STEPS,
        Family("str.", "The string that each step writes, if it reads none and its target takes text."),
        Family(
            "wait.",
            "With `Wait`, the next step waits for this step's put to complete. With `After3`, the steps up to the third"
            " go ahead. To wait for a record of this IOC, the link must say `CA`.",
        ),
    ),
    "scalcout": (
        _INPUTS,
        _LETTERS,
        Family(r"in([a-l])\1", "Where each string is read from."),
        Family(r"([a-l])\1", "The value of each string at start."),
    ),
    "transform": (
        _INPUTS,
        Family("[a-p]", "The value of each letter at start."),
        Family("clc[a-p]", "The expression that calculates each letter from the others."),
        Family("out[a-p]", "Where each letter is written."),
        Family(
            "cmt[a-p]", "A comment on each letter. One that starts with `$name` names the letter in the expressions."
        ),
    ),
    "asyn": (
        Family(
            r"pcnct|drvinfo|reason|iface|\w+iv|(u?i32|f64)\w+|l?baud|prty|[ds]bit|[mf]ctl|ix\w+|hostinfo|drto"
            r"|[ua]cmd|spr|tmsk|t(b|ib|inb)\d|tiom|tinm|tsiz|tfil|auct|cnct|enbl|aqr|inp",
            "These are accepted so that an existing database loads, and have no effect.",
            is_series=False,
        ),
    ),
}

# What a linked record works out for itself as it is processed.
_WORKED_OUT = """udf proc sevr stat amsg nsev nsta namsg acks pact lcnt putf rpro lalm mlst alst afvl oraw sval pval
    oval povl dlya obit nlst oldn"""
_WORKED_OUT_BY_TYPE = {
    "asyn": "ainp tinp errs nawt nord eomr",
    "compress": "res nuse inx cvb",
    "scalcout": r"clcv oclv psvl osv posv outv in[a-l]v i([a-l])\1v p([a-l])\1?",
    "sel": "[a-l]",
    "sseq": "busy abort aborting (dol|lnk).v werr. wtg.",
    "transform": "map [ioc][a-p]v l[a-p]",
}


def family_of(owner: str, key: str) -> Family | None:
    return next((each for each in FAMILIES.get(owner, ()) if re.fullmatch(each.pattern, key)), None)


def is_worked_out(owner: str, key: str) -> bool:
    return any(re.fullmatch(each, key) for each in f"{_WORKED_OUT} {_WORKED_OUT_BY_TYPE.get(owner, '')}".split())
