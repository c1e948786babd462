"""Whole numbers, and the bits of one, as records give and take them."""

import math

from stationioc import Refused


def whole(value: float, low: int, high: int) -> int:
    """A calibrated record gives a float."""
    if not math.isfinite(value) or not low <= round(value) <= high:
        raise Refused(f"the raw value {value} is outside {low} to {high}")
    return round(value)


def get_bit(word: int, bit: int | None) -> int:
    return word if bit is None else word >> bit & 1


def set_bit(word: int, bit: int, value: float) -> int:
    return word & ~(1 << bit) | whole(value, 0, 1) << bit
