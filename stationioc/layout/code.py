"""Python that a file names, as `./oven.py:Oven` or as `package.module:Oven`."""

import re
import sys
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo

from stationioc.errors import PLAIN_FILE, StationError, reason, unknown
from stationioc.layout.configs import CLIENT
from stationioc.text import read_text
from stationioc.yamlfile.nodes import Scalar

MAX_BYTES = 16 * 2**20
ONLY_FILES = "only a file on disk can name code"
_NAME = re.compile(r"([^\0]+\.py|\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")


class PlainModule:
    """A Python file that has been run. No bytecode is cached, so an edit is never missed."""

    def __init__(self, path: Path, text: str) -> None:
        self.text = text
        # Dataclasses, pydantic and pickle look a class's module up by name. This one hides no other, and goes with us.
        name = f"{path.stem.replace('.', '_')}@{id(self):x}"
        self.module = sys.modules[name] = ModuleType(name)
        weakref.finalize(self, sys.modules.pop, name, None).atexit = False
        vars(self.module).update({"__file__": str(path.absolute()), PLAIN_FILE: path.name})
        try:
            code = compile(text, path.absolute(), "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            line, message = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
            raise StationError(f"{path}:{line}: not valid Python: {message}") from None
        try:
            exec(code, vars(self.module))
        except (Exception, SystemExit) as error:
            beside = isinstance(error, ModuleNotFoundError) and path.with_name(f"{error.name}.py").exists()
            hint = "; to import a file beside it, put its folder on PYTHONPATH" * beside
            raise StationError(f"cannot load {path}: {reason(error)}{hint}") from None


@dataclass(frozen=True)
class CodeFinder:
    """Finds what the keys of one device name. It adds to `texts` and `modules`, which are the plan's."""

    texts: dict[Path, str]
    modules: dict[Path, PlainModule]
    given: Mapping[str, object]  # by a program, under these names
    trusted: bool  # false for a device that a driver has found, which could choose a layout and its macros

    def find(self, name: object) -> object:
        """Raises `StationError`."""
        if not isinstance(name, Scalar) or not (match := _NAME.fullmatch(name)):
            raise StationError(f"write ./file.py:Name or module:Name, not {name!r}")
        if name.file == CLIENT or not self.trusted:
            raise StationError(ONLY_FILES)
        if name in self.given:
            return self.given[name]
        where, attributes = match.groups()
        module = self._run(name.file.parent / Path(where).expanduser()) if where.endswith(".py") else _import(where)
        try:
            return reduce(getattr, attributes.split("."), module)
        except AttributeError:
            own = (key for key, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__)
            raise StationError(f"{where} has an {unknown('name', attributes, own)}") from None

    def _run(self, path: Path) -> ModuleType:
        if path not in self.texts:
            self.texts[path] = read_text(path, MAX_BYTES)
        if path not in self.modules or self.modules[path].text != self.texts[path]:
            self.modules[path] = PlainModule(path, self.texts[path])
        return self.modules[path].module


def is_code(name: str) -> bool:
    """Whether a driver's name is meant as code, and not as an entry point."""
    return ":" in name or name.endswith(".py")


def _import(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (Exception, SystemExit) as error:
        raise StationError(f"cannot import {name}: {reason(error)}") from None


def _find(name: object, info: ValidationInfo) -> object:
    if not isinstance(info.context, CodeFinder):
        raise ValueError("only a device's options can name code")
    try:
        return info.context.find(name)
    except StationError as error:
        raise ValueError(str(error)) from None


PythonObject = Annotated[object, PlainValidator(_find, json_schema_input_type=str)]
"""The annotation for an object that the file names as `./file.py:Name` or `module:Name`. A client cannot set it."""
