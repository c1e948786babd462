"""`%T`: seconds since 1970 as a date and time, by default in the host's time zone."""

import calendar
import re
import time
from functools import lru_cache

DEFAULT = "%Y-%m-%d %H:%M:%S"

_FRACTION = re.compile(r"%%|%\.([0-9]?)S|%0?([0-9]?)f|%N")
_DIRECTIVE = re.compile(r"%([-+][0-9]{4})|%[-_0^#EO]*(\.?)([0-9]?)(.?)|(\s+)|(.)", re.DOTALL)
_MONTHS = "january february march april may june july august september october november december".split()
_COMPOUNDS = {"c": "%a %b %d %H:%M:%S %Y", "D": "%m/%d/%y", "x": "%m/%d/%y", "F": "%Y-%m-%d", "R": "%H:%M"}
_COMPOUNDS |= {"T": "%H:%M:%S", "X": "%H:%M:%S", "r": "%I:%M:%S %p"}
_SAME = str.maketrans("ekIlBhAPN", "dHHHbbapf")
_FIELDS = {
    **dict.fromkeys("dmyHMSCUWV", r"\s*+([0-9]{1,2})"),
    **dict.fromkeys("uw", r"\s*+([0-9])"),
    **dict.fromkeys("aZ", "([a-z]++)"),
    "Y": r"\s*+([0-9]{4})",
    "j": r"\s*+([0-9]{1,3})",
    "s": r"\s*+([0-9]{1,11})",
    "b": f"({'|'.join(f'{month[:3]}(?:{month[3:]})?' for month in _MONTHS)})",
    "p": "([ap])m?",
    "z": "([-+][0-9]{2}:?[0-9]{2}|Z)",
}
_LITERALS = {"%": "%", "n": r"\s*+", "t": r"\s*+"}


def print_time(layout: str, seconds: float) -> bytes:
    def fraction(match: re.Match[str]) -> str:
        if match[0] == "%%":
            return match[0]
        digits = 9 if match[0] == "%N" else int(match[1] or match[2] or 6)
        text = f"{min(round(seconds % 1 * 10**digits), 10**digits - 1):0{digits}}"
        return text if match[1] is None else f"%S.{text}" if digits else "%S"

    return time.strftime(_FRACTION.sub(fraction, layout), time.localtime(seconds // 1)).encode("latin-1", "replace")


@lru_cache(maxsize=256)
def reader(layout: str) -> tuple[re.Pattern[bytes], tuple[str, ...], str]:
    """A pattern, the letter of each of its groups, and the zone that the layout gives. Raises ValueError."""
    layout = re.sub("%(.)", lambda match: _COMPOUNDS.get(match[1], match[0]), layout)
    pattern, letters, zone = "", list[str](), ""
    for offset, point, digits, letter, space, character in _DIRECTIVE.findall(layout):
        most, letter = digits or (9 if letter == "N" else 6), letter.translate(_SAME)
        if offset:
            zone = offset
        elif space or character or letter in _LITERALS:
            pattern += r"\s*+" if space else re.escape(character) or _LITERALS[letter]
        elif letter == "f":
            pattern, letters = f"{pattern}([0-9]{{1,{most}}})", [*letters, "f"]
        elif letter in _FIELDS:
            pattern += _FIELDS[letter] + rf"(?:\.([0-9]{{0,{most}}}))?" * bool(point)
            letters += [letter, *"f" * bool(point)]
        else:
            raise ValueError(f"a time cannot be read with %{letter}")
    return re.compile(pattern.encode("latin-1"), re.IGNORECASE), tuple(letters), zone


def scan_time(layout: str, line: bytes, start: int) -> tuple[float, int] | None:
    """What the layout leaves out is today's date, and midnight."""
    pattern, letters, zone = reader(layout)
    if not (match := pattern.match(line, start)):
        return None
    found = {letter: text.decode().lower() for letter, text in zip(letters, match.groups(), strict=True) if text}
    numbers = {letter: int(text) for letter, text in found.items() if text.isdigit()}
    fraction, today = float(f"0.{found.get('f', '')}0"), time.localtime()
    if "s" in numbers:
        return numbers["s"] + fraction, match.end()
    year = numbers["y"] + (1900 if numbers["y"] >= 69 else 2000) if "y" in numbers else numbers.get("Y", today.tm_year)
    month = [name[:3] for name in _MONTHS].index(found["b"][:3]) + 1 if "b" in found else numbers.get("m", today.tm_mon)
    day, (hour, minute, second) = numbers.get("d", today.tm_mday), (numbers.get(letter, 0) for letter in "HMS")
    if not (year >= 1900 and 1 <= month <= 12 and 1 <= day <= 31 and hour < 24 and minute < 60 and second <= 60):
        return None
    hour = hour % 12 + 12 * (found["p"] == "p") if "p" in found else hour
    moment = (year, *((1, numbers["j"]) if "j" in numbers else (month, day)), hour, minute, second, 0, 0, -1)
    if not (zone := found.get("z", zone).replace(":", "").replace("z", "+0000")):
        return time.mktime(moment) + fraction, match.end()
    return calendar.timegm(moment) - int(f"{zone[0]}1") * (
        3600 * int(zone[1:3]) + 60 * int(zone[3:])
    ) + fraction, match.end()
