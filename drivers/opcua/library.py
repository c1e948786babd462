"""asyncua's `ua` without its annotations, which reject a plain int, str or bool wherever OPC UA has a type for one.

It is for building requests and for constants. What passes between functions has the library's own types.
"""

from importlib import import_module
from typing import Any

ua: Any = import_module("asyncua.ua")
