"""Telling a column's units from its name."""

import re

_SYMBOL = (
    r"[fpnuµμmcdhkMGT]?(?:m|g|s|A|K|V|W|J|N|Pa|Hz|Ω|Ω|F|H|T|S|C|l|L|B|eV|bar|Torr|Sv|Gy|Bq|mol|rad|Wh|Ah|VA|lx|G)"
    r"|[°º] ?[CFK]?|[%‰℃℉]|% ?(?:RH|rH|rF)|mb|sr|h|d|dB[mA]?|pp[mbt]v?"
    r"|(?i:deg(?:rees?)?[ _]?[CFK]?|celsius|fahrenheit|kelvin|percent|(?:milli|micro|kilo|m|k)?"
    r"(?:volt|amp|ampere|watt|ohm|meter|metre|gram|second|sec|newton|pascal|litre|liter|bar)s?"
    r"|min|hr|counts?|cts|cp[sm]|rpm|psi[ag]?|atm|torr|mmHg|inHg|lux|sccm|slp?m|lpm|mph|knots?|ft|NTU|ADC|a\.u\.)"
)
_POWER = rf"(?:{_SYMBOL})(?:\^?-?\d|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1?/)?{_POWER}(?:[ /*·.(]{{1,2}}{_POWER}\)?){{0,4}}")
_BRACKETS = re.compile(r"\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_AFTER_MARK = re.compile(r"(.+?)(?:, *| +/ *| in |/(?=[°º%]))(.+)")
# What HOBO loggers put after the units: serial numbers, and the label that the user gave the sensor.
_LOGGER_NOTE = re.compile(r"\s*\((?:LGR S/N|SEN S/N|S/N|LBL):.*\)$")
_QUANTITY = re.compile(r"([-+\u2212]?\d(?:[\d.,]*)(?:[eE][-+]?\d+)?)(?:\s+|(?=[%°]))(\D.*)")


def is_unit(text: str) -> bool:
    """Whether it is in brackets, or made of the symbols of common units."""
    return len(text) <= 40 and bool(_BRACKETS.fullmatch(text) or _UNIT.fullmatch(text))


def without_brackets(text: str) -> str:
    match = _BRACKETS.fullmatch(text)
    return (match[1] or match[2] or "").strip() if match else text


def split_units(title: str, stated: str = "") -> tuple[str, str]:
    """The name and the units. `stated` is what the file gives as units elsewhere, as in a row of them."""
    title = " ".join(title.translate(_WIDE_BRACKETS).split())
    if len(title) > 200:
        return title, stated
    if note := _LOGGER_NOTE.search(title):
        name, _, units = title[: note.start()].partition(",")
        label = re.search(r"LBL: *([^,)]*)", note[0])
        return f"{name} {label[1] if label else ''}".strip(), units.strip()
    name, units = _split(title)
    stated = "" if stated.strip("-") == "" else stated
    return (title, stated) if not name or (stated and stated != units) else (name, units)


def _split(title: str) -> tuple[str, str]:
    found = [(match, without_brackets(match[0])) for match in _BRACKETS.finditer(title)]
    # A number in brackets is an index, as in Temp(2), but [1] is how a ratio's unit is written.
    found = [(match, inside) for match, inside in found if not inside.isdigit() or match[0] == " [1]"]
    known = [(match, inside) for match, inside in found if match[1] is not None or is_unit(inside)]
    for match, inside in known[-1:]:
        return f"{title[: match.start()]}{title[match.end() :]}".strip(), inside
    if (marked := _AFTER_MARK.fullmatch(title)) and is_unit(marked[2]):
        return marked[1], marked[2]
    if found and found[-1][0].end() == len(title):
        return title[: found[-1][0].start()], found[-1][1]
    return title, ""


def split_quantity(cell: str) -> tuple[str, str] | None:
    """The number and the units of a cell like `21.5 °C`."""
    match = _QUANTITY.fullmatch(cell) if len(cell) <= 64 else None
    return (match[1], match[2]) if match and _UNIT.fullmatch(match[2]) else None
