"""Two rare ways to write a number: packed BCD (`%D`), and a mantissa with its exponent (`%m`)."""

import re

BCD_DIGITS = 16

_MANTISSA = re.compile(rb"\s*+([+-]?[0-9]{1,100})([+-][0-9]{1,4})")


def print_bcd(number: int, flags: str, width: int, digits: int) -> bytes:
    """The last so many digits. With the flag +, the first half of a byte is the sign."""
    size = max((digits + 1 + ("+" in flags)) // 2, width)
    text = str(abs(number) % 10**digits).zfill(2 * size)
    packed = bytes.fromhex(f"f{text[1:]}" if number < 0 and "+" in flags else text)
    return packed[::-1] if "#" in flags else packed


def scan_bcd(line: bytes, start: int, flags: str, width: int) -> tuple[int, int] | None:
    """It ends early at a byte that is not two digits."""
    data, signed = line[start : start + width], "+" in flags
    at = width - 1 if "#" in flags else 0  # the byte with the sign
    pairs = [f"{byte & 0x0F if signed and index == at else byte:02x}" for index, byte in enumerate(data)]
    count = next((index for index, pair in enumerate(pairs) if not pair.isdigit()), len(pairs))
    if not count:
        return None
    number = int("".join(pairs[:count][:: -1 if "#" in flags else 1]))
    return -number if signed and at < count and data[at] >> 4 else number, start + count


def print_mantissa(value: float, flags: str, digits: int) -> bytes:
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    sign = "-" if value < 0 else "+" if "+" in flags else " " * (" " in flags)
    return f"{sign}{mantissa.replace('.', '')}{int(exponent) - digits + 1 if value else 0:+03}".encode()


def scan_mantissa(line: bytes, start: int, end: int) -> tuple[float, int] | None:
    match = _MANTISSA.match(line, start, end)
    return (float(b"e".join(match.groups())), match.end()) if match else None
