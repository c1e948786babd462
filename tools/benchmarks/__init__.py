"""The measurements behind `stationioc bench`. Each module has a `measure`."""

from typing import NamedTuple


class Parameters(NamedTuple):
    seconds: float
    records: int
    days: int
    seed: int


class Result(NamedTuple):
    title: str
    figures: dict[str, dict[str, float]]  # by contender: ours, then the peer that it is held against
