"""asyncua without its annotations, which reject a plain int or str wherever OPC UA has a type for one."""

from importlib import import_module
from typing import Any

asyncua: Any = import_module("asyncua")
ua: Any = asyncua.ua
