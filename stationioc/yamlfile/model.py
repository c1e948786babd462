"""The base of every model, and the kinds of value that files share."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
    create_model,
    model_validator,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema

from stationioc.errors import unknown
from stationioc.times import parse_duration
from stationioc.yamlfile.nodes import Scalar


class Model(BaseModel):
    """The base class for a driver's options and for a record's `io`. Declare each key as an annotated attribute.

    It is a pydantic model that cannot be changed and that refuses unknown keys. Every single value arrives from the
    file as text, and the annotation decides what it becomes. A key with no value counts as left out.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, data: object) -> object:
        if isinstance(data, dict):
            # An unknown one stays, to be refused: `{drvh:3000}` and `{high: 1,000}` have such keys.
            known = {field.alias or name for name, field in cls.model_fields.items()}
            return {key: value for key, value in data.items() if value is not None or str(key).lower() not in known}
        return data

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: CoreSchema, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        """Not by pydantic's `use_attribute_docstrings`, which would parse every model's source at each start."""
        schema = handler(core_schema)
        properties, notes = handler.resolve_ref_schema(schema).get("properties", {}), _docstrings(cls)
        for name, field in cls.model_fields.items():
            if name in notes and (key := field.alias or name) in properties:
                properties[key].setdefault("description", notes[name])
        return schema


M = TypeVar("M", bound=BaseModel)
Extension = tuple[type[Model], type[Model]]  # a model, and that of further keys for it and its subclasses


def extended(model: type[M], extensions: tuple[Extension, ...]) -> type[M]:
    return cast(type[M], _extended(model, extensions))


@cache
def _extended(model: type[BaseModel], extensions: tuple[Extension, ...]) -> type[BaseModel]:
    bases = [model]
    for base, more in extensions:
        if any(issubclass(each, base) for each in bases):
            bases.insert(0, more)
    return create_model(model.__name__, __base__=tuple(bases)) if bases[1:] else model


def entries(what: str) -> Any:
    """A mapping whose values are validated later, one at a time. `what` names their definition in the JSON Schema."""
    return Field(default_factory=dict, json_schema_extra={"entries": what})


@cache
def _docstrings(model: type) -> dict[str, str]:
    """The text under each of a model's keys, with those that it inherits."""
    notes = {
        name: text for base in model.__bases__ if issubclass(base, Model) for name, text in _docstrings(base).items()
    }
    with suppress(OSError, TypeError, SyntaxError):  # it has no source of its own
        definition = ast.parse(textwrap.dedent(inspect.getsource(model))).body[0]
        for pair in pairwise(ast.iter_child_nodes(definition)):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    notes[name] = inspect.cleandoc(text)
    return notes


def _integer(value: object) -> object:
    if not isinstance(value, str):
        return value
    for parse in (int, lambda text: int(text, 0), float):
        try:
            return parse(value)
        except ValueError:
            continue
    return value


def parse_size(value: object) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", str(value).lower())
    if not match:
        raise ValueError(f"{value!r} is not a size; write bytes, or as 500MB, 2GB or 1GiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def file_path(value: object) -> object:
    if isinstance(value, str) and (not value or "\0" in value):
        raise ValueError("expected a path")
    if isinstance(value, Scalar):
        return value.file.parent / Path(value).expanduser()
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def one_of(what: str, choices: Iterable[str]) -> BeforeValidator:
    """Accepts one of the choices, in any letter case."""
    spelling = {choice.lower(): choice for choice in choices}

    def validate(value: object) -> str:
        if str(value).lower() not in spelling:
            raise ValueError(unknown(what, value, spelling.values()))
        return spelling[str(value).lower()]

    return BeforeValidator(validate)


def bool_or(other: type) -> PlainValidator:
    """True, false, or a list or mapping of this type. A mistake is one fault, where a union would give two."""
    adapter = cache(TypeAdapter)

    def validate(value: object) -> object:
        return adapter(bool if isinstance(value, str | bool) else other).validate_python(value)

    return PlainValidator(validate, json_schema_input_type=bool | other)


def choices_schema(choices: Iterable[str]) -> WithJsonSchema:
    return WithJsonSchema({"enum": list(dict.fromkeys(form for c in choices for form in (c, c.lower(), c.upper())))})


def fits(size: int) -> AfterValidator:
    """Accepts text of at most `size` bytes in UTF-8."""

    def validate(text: str) -> str:
        if "\0" in text:
            raise ValueError("text cannot hold a NUL character")
        if len(text.encode()) > size:
            raise ValueError(f"{text!r} takes {len(text.encode())} bytes; Channel Access carries {size}")
        return text

    return AfterValidator(validate)


OneOrMore = BeforeValidator(_listed)

Integer = Annotated[int, BeforeValidator(_integer)]
"""The annotation for a whole number, which the file may also write as `0x1F`, `0b101` or `1e6`."""

Duration = Annotated[float, BeforeValidator(parse_duration), WithJsonSchema({"type": ["string", "number"]})]
"""The annotation for seconds, which the file writes as `100ms`, `5s`, `1min`, `1h`, `30d` or a bare number."""

Period = Annotated[Duration, Field(ge=0.001, le=366 * 86_400)]

Size = Annotated[int, BeforeValidator(parse_size), Field(ge=100_000), WithJsonSchema({"type": ["string", "number"]})]

FilePath = Annotated[Path, BeforeValidator(file_path)]
"""The annotation for a `Path`. A relative one starts from the folder of the file that names it."""
