"""The JSON Schema of our files, for editors."""

import re
from contextlib import suppress
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from stationioc.errors import StationError
from stationioc.layout.branches import BranchKeys
from stationioc.layout.control import InterlockKeys, MachineKeys, SequenceKeys
from stationioc.layout.drivers import driver_names, find_driver
from stationioc.layout.files import DeviceKeys
from stationioc.layout.kinds import KINDS
from stationioc.layout.records import RECORD_TYPES

Schema = dict[str, Any]

_CONTROL: dict[str, type[BaseModel]] = {"sequences": SequenceKeys, "machines": MachineKeys, "interlocks": InterlockKeys}
_MACRO = {"type": "string", "pattern": r"\$\("}
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?(\.?[0-9]|inf|nan)"}
_BOOLEAN_AS_TEXT = {"enum": ["yes", "no", "on", "off", 0, 1]}


def file_schema() -> Schema:
    drivers = {}
    for name in driver_names():
        with suppress(StationError):
            drivers[name] = find_driver(name)
    models: list[type[BaseModel]] = [
        *KINDS.values(),
        *RECORD_TYPES.values(),
        DeviceKeys,
        BranchKeys,
        *_CONTROL.values(),
    ]
    models += [model for driver in drivers.values() for model in (driver.Options, driver.Io)]
    references, top = models_json_schema([(model, "validation") for model in dict.fromkeys(models)])
    definitions = {name: _as_written(schema) for name, schema in top["$defs"].items()}

    def reference(model: type[BaseModel]) -> Schema:
        return references[model, "validation"]

    def definition(model: type[BaseModel]) -> Schema:
        found: Schema = definitions[reference(model)["$ref"].rpartition("/")[2]]
        return found

    for model in RECORD_TYPES.values():
        fields = definition(model)
        fields["properties"] |= {key.upper(): value for key, value in fields["properties"].items()}
        fields["properties"]["device"] = {"type": "string", "description": "In the tree: its device."}
        fields["allOf"] = [
            {"anyOf": [{"required": [key]}, {"required": [key.upper()]}]} for key in fields["required"] if key != "calc"
        ]
        del fields["required"]
    definitions["record"] = {
        "type": "object",
        "properties": {"type": {"anyOf": [{"enum": list(RECORD_TYPES)}, _MACRO]}},
        "allOf": [_when("type", name, reference(model)) for name, model in RECORD_TYPES.items()],
    }
    records = {"type": "object", "additionalProperties": {"$ref": "#/$defs/record"}}
    keys = definition(DeviceKeys)["properties"] | {"records": records}
    definitions["device"] = {
        "type": "object",
        "properties": keys | {"driver": {"anyOf": [{"enum": list(drivers)}, _MACRO]}},
        "allOf": [
            _when("driver", name, _device(definition(driver.Options), reference(driver.Io), keys))
            for name, driver in drivers.items()
        ],
    }
    devices = {"type": "object", "additionalProperties": {"$ref": "#/$defs/device"}}
    control = {key: {"type": "object", "additionalProperties": reference(model)} for key, model in _CONTROL.items()}
    branches = {"type": "object", "additionalProperties": {"anyOf": [reference(BranchKeys), {"type": "null"}]}}
    definition(BranchKeys)["properties"] |= {"records": records, "branches": branches, **control}
    definition(KINDS["ioc"])["properties"] |= {"records": records, "devices": devices, "tree": branches, **control}

    schema: Schema = {"anyOf": [{"$ref": "#/$defs/device"}, reference(BranchKeys)]}  # a file of no kind is a layout
    for kind, file in KINDS.items():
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
