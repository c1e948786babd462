"""OOPT: when a record puts its value out."""

from collections.abc import Callable
from typing import Annotated

from stationioc.features.database.dbf import menu

EVERY_TIME, ON_CHANGE = "Every Time", "On Change"

# By the value before, the value now, and how far it must move to have changed.
IS_DUE: dict[str, Callable[[float, float, float], bool]] = {
    EVERY_TIME: lambda old, new, deadband: True,
    ON_CHANGE: lambda old, new, deadband: not abs(old - new) <= deadband,
    "When Zero": lambda old, new, deadband: new == 0,
    "When Non-zero": lambda old, new, deadband: new != 0,
    "Transition To Zero": lambda old, new, deadband: old != 0 and new == 0,
    "Transition To Non-zero": lambda old, new, deadband: old == 0 and new != 0,
}
Oopt = Annotated[str, menu(*IS_DUE)]
