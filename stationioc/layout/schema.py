"""The JSON Schema of our files, for editors."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

from pydantic.json_schema import models_json_schema

from stationioc.errors import StationError
from stationioc.layout.entry_points import driver_names, find_driver
from stationioc.layout.files import DeviceKeys, Level, ServerFile
from stationioc.layout.part import Part
from stationioc.layout.record_types import RECORD_TYPES
from stationioc.yamlfile.model import Extension, Model, extended

Schema = dict[str, Any]

_MACRO = {"type": "string", "pattern": r"\$\("}
_CODE = {"type": "string", "pattern": r".:\w"}
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?(\.?[0-9]|inf|nan)"}
_BOOLEAN_AS_TEXT = {"enum": ["yes", "no", "on", "off", 0, 1]}


def file_schema(parts: Mapping[str, Sequence[str]]) -> Schema:
    drivers = {}
    for name in driver_names():
        with suppress(StationError):
            drivers[name] = find_driver(name)
    files, entries, extensions = {}, list[type[Model]](), tuple[Extension, ...]()
    records = {name: [model] for name, model in RECORD_TYPES.items()}
    for kind, names in parts.items():
        types: list[type[Part[Model]]] = [resolve_name(name) for name in names]
        own = tuple(extension for each in types for extension in each.keys)
        files[kind], extensions = extended(ServerFile, own), extensions + own
        entries += [model for each in types for model in each.entries]
        for name, make in (pair for each in types for pair in each.record_types().items()):
            records.setdefault(name, []).append(make())
    record_models = [model for each in records.values() for model in each]
    plain: list[type[Model]] = [*record_models, DeviceKeys, *entries]
    inner = {model: extended(model, extensions) for model in plain}
    models = [*files.values(), *inner.values(), *(m for each in drivers.values() for m in (each.Options, each.Io))]
    references, top = models_json_schema([(model, "validation") for model in dict.fromkeys(models)])
    definitions = {name: _as_written(schema) for name, schema in top["$defs"].items()}

    def reference(model: type[Model]) -> Schema:
        return references[inner.get(model, model), "validation"]

    def definition(model: type[Model]) -> Schema:
        found: Schema = definitions[reference(model)["$ref"].rpartition("/")[2]]
        return found

    targets: Schema = {name: {"$ref": f"#/$defs/{name}"} for name in ("record", "device")}
    targets |= {model.__name__: {"anyOf": [reference(model), {"type": "null"}]} for model in entries}
    for key in (key for each in definitions.values() for key in each.get("properties", {}).values()):
        if "entries" in key:
            key["additionalProperties"] = targets[key.pop("entries")]
    for model in record_models:
        fields = definition(model)
        fields["properties"] |= {key.upper(): value for key, value in fields["properties"].items()}
        fields["properties"]["device"] = {"type": "string", "description": "In the tree: its device."}
        fields["allOf"] = [
            {"anyOf": [{"required": [key]}, {"required": [key.upper()]}]} for key in fields["required"] if key != "calc"
        ]
        del fields["required"]
    spelt = {spelling: each for name, each in records.items() for spelling in (name, each[-1].record_type or name)}
    definitions["record"] = {
        "type": "object",
        "properties": {"type": {"anyOf": [{"enum": list(spelt)}, _MACRO]}},
        "allOf": [_when("type", name, {"anyOf": list(map(reference, each))}) for name, each in spelt.items()],
    }
    keys = definition(DeviceKeys)["properties"]
    definitions["device"] = {
        "type": "object",
        "properties": keys | {"driver": {"anyOf": [{"enum": list(drivers)}, _MACRO, _CODE]}},
        "allOf": [
            _when("driver", name, _device(definition(driver.Options), reference(driver.Io), keys))
            for name, driver in drivers.items()
        ],
    }
    levels = [reference(model) for model in entries if issubclass(model, Level)]
    schema: Schema = {"anyOf": [targets["device"], *levels]}  # a file of no kind is a layout
    for kind, file in files.items():
        schema = {"if": {"required": [kind]}, "then": reference(file), "else": schema}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "$defs": definitions}


def _when(key: str, value: str, then: Schema) -> Schema:
    return {"if": {"properties": {key: {"const": value}}, "required": [key]}, "then": then}


def _device(options: Schema, io: Schema, keys: Schema) -> Schema:
    records = {"additionalProperties": {"properties": {"io": io}}}
    properties = options["properties"] | dict.fromkeys(keys, True) | {"records": records}
    return {"properties": properties, "additionalProperties": False}


def _as_written(schema: Any) -> Any:
    """Let each scalar be what an editor's YAML parser may make of it: a macro, a number for text, and so on."""
    if isinstance(schema, list):
        return [_as_written(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = dict(schema)
    for key in ("anyOf", "items", "prefixItems", "additionalProperties"):
        if key in schema:
            schema[key] = _as_written(schema[key])
    if "properties" in schema:
        schema["properties"] = {key: _as_written(value) for key, value in schema["properties"].items()}
    kind = schema.get("type")
    others: list[Schema] = []
    if "enum" in schema or "pattern" in schema:
        others = [_MACRO, *[{"type": "integer"}] * bool(re.search(schema.get("pattern", "^$"), "1"))]
        others += [{"type": "boolean"}] * ("YES" in schema.get("enum", ()))
    elif kind in ("number", "integer"):
        others = [_MACRO, _NUMBER_AS_TEXT]
    elif kind == "boolean":
        others = [_MACRO, _BOOLEAN_AS_TEXT]
    elif kind == "string":
        others = [{"type": ["number", "boolean"]}]
    elif kind == "array" and "items" in schema:
        others = [schema["items"]]
    notes = {key: schema[key] for key in ("description", "default") if key in schema}
    return {"anyOf": [schema, *others], **notes} if others else schema
