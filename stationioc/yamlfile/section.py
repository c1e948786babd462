"""Validating a part of a file, so that each fault gets its line and key."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from stationioc.errors import unknown
from stationioc.yamlfile.faults import Faults, Place
from stationioc.yamlfile.model import M
from stationioc.yamlfile.nodes import Entries, Items

_EXPECTED = {
    "bool": "true or false",
    "dict": "a mapping of keys to values",
    "float": "a number",
    "int": "a whole number",
    "list": "a list",
    "model": "a mapping of keys to values",
    "path": "a path",
    "string": "text",
    "tuple": "a list",
}


@dataclass(slots=True)
class Section:
    data: Any
    place: Place
    keys: tuple[str, ...]
    faults: Faults

    def child(self, key: str | int) -> "Section":
        """The section under a key; an empty one on this line, if there is none."""
        data, place = None, self.place
        if isinstance(self.data, Entries):
            if key not in self.data:
                key = next((other for other in self.data if other.lower() == key), key)
            if isinstance(key, str) and key in self.data:
                data, place = self.data[key], self.data.places[key]
        elif isinstance(self.data, Items) and isinstance(key, int) and key < len(self.data):
            data, place = self.data[key], self.data.places[key]
        return Section(data, place, (*self.keys, str(key)), self.faults)

    def children(self) -> Iterator[tuple[str, "Section"]]:
        if isinstance(self.data, Entries):
            for key in self.data:
                yield key, self.child(key)

    def without(self, keys: Iterable[str]) -> "Section":
        keys = set(keys)
        return self._select(key for key in self.data if key not in keys)

    def only(self, keys: Iterable[str]) -> "Section":
        return self._select(key for key in keys if key in self.data)

    def _select(self, keys: Iterable[str]) -> "Section":
        branch = Entries()
        for key in keys:
            branch.put(key, self.data[key], self.data.places[key])
        return Section(branch, self.place, self.keys, self.faults)

    def fault(self, message: str, *keys: str | int) -> None:
        section = self
        for key in keys:
            section = section.child(key)
        self.faults.add(section.place, section.keys, message)

    def warn(self, message: str) -> None:
        self.faults.warn(self.place, self.keys, message)

    def validate(self, model: type[M], also_valid: Iterable[str] = (), context: object = None) -> M | None:
        """The model, less any faulty keys, so that checking can go on. None if it cannot do without them."""
        try:
            return model.model_validate({} if self.data is None else self.data, context=context)
        except ValidationError as error:
            details = error.errors()
        for detail in details:
            self.fault(_message(detail, model, also_valid), *(key for key in detail["loc"] if key != "[key]"))
        if not isinstance(self.data, Entries):
            return None
        faulty = {self.child(detail["loc"][0]).keys[-1] for detail in details if detail["loc"]}
        try:
            return model.model_validate(self.without(faulty).data, context=context)
        except ValidationError:
            return None


def _message(detail: ErrorDetails, model: type[BaseModel], also_valid: Iterable[str]) -> str:
    kind, location, value = detail["type"], detail["loc"], detail["input"]
    if kind == "extra_forbidden" and value is None:
        return (
            "this is read as a key with no value; put a space after a colon, and quotes around text with a comma."
            " If its own keys follow, indent them more"
        )
    if kind == "extra_forbidden":
        valid = [field.alias or name for name, field in _model_at(model, location[:-1]).model_fields.items()]
        message = unknown("key", location[-1], [*valid, *(also_valid if len(location) == 1 else ())])
        may_be_misplaced = isinstance(value, dict) and "did you mean" not in message
        return message.replace("; valid:", " (is it indented as it should be?); valid:", may_be_misplaced)
    if kind == "missing":
        return "this key is required"
    if kind == "value_error":
        return detail["msg"].removeprefix("Value error, ")
    found = "a mapping" if isinstance(value, dict) else "a list" if isinstance(value, list) else repr(value)
    if kind.endswith(("_type", "_parsing", "_from_float")) and (expected := _EXPECTED.get(kind.partition("_")[0])):
        return f"expected {expected}, not {'nothing' if value is None else found}"
    return f"{detail['msg'].replace('Input should', 'should')}, not {found}"


def _model_at(model: type[BaseModel], location: tuple[int | str, ...]) -> type[BaseModel]:
    for key in location:
        for name, field in model.model_fields.items():
            if key == (field.alias or name):
                model = next(_models_in(field.annotation), model)
                break
    return model


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _models_in(argument)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
