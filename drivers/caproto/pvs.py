"""One of a group's PVs, or a field of one, as a record: its definition, its metadata and its values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from caproto import AccessRights, ChannelChar, ChannelType

from stationioc.epics import EPOCH, MAX_LABEL
from stationioc.layout.definitions import Definition
from stationioc.layout.record_types import STATE_PREFIXES, Ao, Bo, Mbbo
from stationioc.layout.values import PvValue
from stationioc.text import cut
from stationioc.times import SECOND

LONGEST_TEXT = 32767
SHORTEST_TEXT = 1024  # caproto holds text of any length, whatever a PV declares
UNDECLARED_TEXT = 256

_ELEMENTS = {
    ChannelType.INT: ("SHORT", ">i2"),
    ChannelType.LONG: ("LONG", ">i4"),
    ChannelType.FLOAT: ("FLOAT", ">f4"),
    ChannelType.DOUBLE: ("DOUBLE", ">f8"),
    ChannelType.CHAR: ("UCHAR", "u1"),
    ChannelType.ENUM: ("USHORT", ">u2"),
    ChannelType.STRING: ("STRING", "O"),
}
_OUTPUTS = {"ai": "ao", "longin": "longout", "mbbi": "mbbo", "lsi": "lso", "waveform": "aao"}
_ALARM_LIMITS = (
    ("hihi", "hhsv", "upper", "alarm"),
    ("lolo", "llsv", "lower", "alarm"),
    ("high", "hsv", "upper", "warning"),
    ("low", "lsv", "lower", "warning"),
)
_USUAL = {"alarm": "MAJOR", "warning": "MINOR"}
_OWN_FIELDS = ("VAL", "SEVR", "STAT")  # the record's alarm can also say that the group is lost
_SETTINGS = {key.upper() for model in (Ao, Bo, Mbbo) for key in model.model_fields}  # where PROC or STOP is an action
_CAPROTO = ("caproto._data", "caproto.server.server", "caproto.server.records.utils")


def pvs_of(name: str, data: Any, prefix: str) -> Iterator["GroupPv"]:
    """The PV, and then its fields."""
    yield (pv := GroupPv(name.removeprefix(prefix).removesuffix(".VAL"), data, None))
    for field, each in getattr(data, "fields", {}).items():
        if field not in _OWN_FIELDS:
            yield GroupPv(f"{pv.key}.{field}", each, pv)


class GroupPv:
    def __init__(self, key: str, data: Any, parent: "GroupPv | None") -> None:
        self.key = key
        self.data = data
        self.parent = parent
        self.writable = AccessRights.WRITE in data.check_access("", "")
        self._is_text = isinstance(data, ChannelChar) or data.data_type == ChannelType.STRING
        self._ftvl, self._dtype = _ELEMENTS[data.data_type]
        self._spec = getattr(data, "pvspec", None)
        self._type = self._input_type()
        self.is_linked = bool(parent and self._spec.get and not _is_users(self._spec.get))  # type: ignore[union-attr]
        """It is a field that only shows its PV's metadata."""

    def _input_type(self) -> str:
        kind = self.data.data_type
        if self.data.max_length > 1 or (kind == ChannelType.CHAR and self._is_text):
            return "waveform"
        if kind in (ChannelType.FLOAT, ChannelType.DOUBLE):
            return "ai"
        return "lsi" if self._is_text else "mbbi" if kind == ChannelType.ENUM else "longin"

    def _has_hook(self, *names: str) -> bool:
        return any(_is_users(getattr(self.data, name, None)) for name in names)

    def definition(self, restore_all: bool, late: bool) -> Definition:
        data, getter = self.data, self._has_hook("getter", "read")
        keys: Definition = {"type": _OUTPUTS[self._type] if self.writable else self._type}
        keys["desc"] = cut(" ".join(str(vars(data).get("__doc__") or "").split()), 40)
        # In caproto a get of ZNAM writes to its PV. That must not reach a putter, for it passes no access rule.
        harmless = self.is_linked and self.parent and not self.parent._has_putter()
        keys["io"] = {"getter": bool(getter or harmless), "late": late}
        if self._type == "waveform":
            undeclared = isinstance(data, ChannelChar) and self._spec and self._spec.max_length is None
            keys |= {"ftvl": self._ftvl, "nelm": max(data.max_length, UNDECLARED_TEXT if undeclared else 1)}
            keys |= {"form": "String"} if isinstance(data, ChannelChar) else {}
        elif self._type == "lsi":
            size = getattr(data, "long_string_max_length", 0) + 1
            keys |= {"sizv": min(max(size, SHORTEST_TEXT), LONGEST_TEXT), "mpst": "Always"}
        elif self._type != "mbbi":
            keys |= {"mdel": -1, "normal": self.value(data.value), "enforce": False}
        if self.parent:
            keys["archive"] = False
        is_setting = not self.parent or self.key.rpartition(".")[2] in _SETTINGS
        acts = getter or self._has_putter() or self._has_own_task()
        if self.writable and is_setting and (restore_all or not acts):
            keys["restore"] = "push"
        # What is not in use is left out, so that a limit in the file brings its usual severity.
        metadata = self.metadata()
        unused = {key for each in _ALARM_LIMITS if metadata.get(each[1]) == "NO_ALARM" for key in each[:2]}
        return keys | {key: value for key, value in metadata.items() if key not in unused}

    def _has_putter(self) -> bool:
        return self._has_hook("putter", "write", "verify_value")

    def _has_own_task(self) -> bool:
        return hasattr(self.data, "server_startup") or hasattr(self.data, "server_scan")

    def metadata(self) -> Definition:
        """The fields of its record that follow from what the group may change."""
        data = self.data
        if self._type == "mbbi":
            labels = [cut(label, MAX_LABEL) for label in data.enum_strings] + [""] * len(STATE_PREFIXES)
            return {f"{prefix}st": label for prefix, label in zip(STATE_PREFIXES, labels, strict=False)}
        if not hasattr(data, "units"):
            return {}
        units = data.units.decode("latin-1") if isinstance(data.units, bytes) else data.units
        keys: Definition = {"egu": cut(units, 7)}
        keys |= {"lopr": self._limit("lower", "disp"), "hopr": self._limit("upper", "disp")}
        if hasattr(data, "precision"):
            keys["prec"] = min(max(int(data.precision), 0), 17)
        if self._type == "waveform":
            return keys
        if self.writable and (low := self._limit("lower", "ctrl")) <= (high := self._limit("upper", "ctrl")):
            keys |= {"drvl": low, "drvh": high}
        for limit, severity, side, kind in _ALARM_LIMITS:
            chosen = getattr(getattr(data, "fields", {}).get(severity.upper()), "value", None)
            in_use = self._limit("lower", kind) != self._limit("upper", kind)
            keys[limit] = self._limit(side, kind)
            keys[severity] = "NO_ALARM" if not in_use else chosen if isinstance(chosen, str) else _USUAL[kind]
        return keys

    def _limit(self, side: str, kind: str) -> float:
        limit = float(getattr(self.data, f"{side}_{kind}_limit"))
        return int(min(max(limit, -(2**31)), 2**31 - 1)) if self._type == "longin" else limit

    @property
    def time(self) -> int:
        stamp = self.data.epics_timestamp
        return int(EPOCH + stamp.secondsSinceEpoch * SECOND + stamp.nanoSeconds)

    def value(self, value: Any) -> object:
        """A copy as its record holds it, or None if caproto could not have sent it either."""
        if type(value) is float and self._type == "ai":
            return value
        try:
            array = self._array(value)
            return array if self._type == "waveform" else array[:1].tolist()[0]
        except (ValueError, TypeError, IndexError, OverflowError):
            return None

    def _array(self, value: Any) -> Any:
        if self._ftvl == "UCHAR" and isinstance(value, str | bytes | memoryview):
            encoded = value.encode(self.data.string_encoding) if isinstance(value, str) else bytes(value)
            return np.frombuffer(encoded if self._type == "waveform" else encoded or b"\0", np.uint8)
        value = "" if value is None and self._is_text else value
        items = value if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) else [value]
        if self._is_text:
            encoding = self.data.string_encoding or "latin-1"
            return np.array([each.decode(encoding) if isinstance(each, bytes) else str(each) for each in items], object)
        if self._ftvl == "USHORT":
            labels = self.data.enum_strings
            items = [labels.index(each) if isinstance(each, str) else each for each in items]
        with np.errstate(all="ignore"):
            return np.asarray(items).astype(np.dtype(self._dtype).newbyteorder("=")).ravel()

    async def put(self, value: PvValue) -> None:
        """In the form in which caproto's server would pass it on."""
        if self._ftvl == "STRING":
            await self.data.write(value.tolist() if isinstance(value, np.ndarray) else value)
            return
        array = np.atleast_1d(value).astype(self._dtype)
        if self._type != "waveform" and self._dtype[-2] != "f" and array[0] != value:
            raise ValueError(f"{value} does not fit a {self._ftvl}")
        await self.data.write_from_dbr(array, self.data.data_type, None)


def _is_users(hook: object) -> bool:
    return hook is not None and getattr(hook, "__module__", None) not in _CAPROTO
