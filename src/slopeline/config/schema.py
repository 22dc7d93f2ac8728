"""Generates a JSON Schema of configs, for editors, from the models that validate them."""

import contextlib
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from slopeline.block import Block, Source
from slopeline.block.endpoint import EndpointSettings
from slopeline.config import registry
from slopeline.config.draft import TOP_CHOICES, TOP_KEYS, VERSION
from slopeline.config.hosts import Host
from slopeline.config.overload import QueueKeys
from slopeline.errors import SettingError

Schema = dict[str, Any]

_NAME = {"type": ["string", "integer"]}
_COMMON: Schema = {
    "input": {
        "anyOf": [_NAME, {"type": ["array", "null"], "items": _NAME}],
        "description": "The block to read, or a list of blocks to join by sample time.",
    },
    "process": _NAME | {"description": "Blocks with the same name here share a process."},
}


def config_schema() -> Schema:
    """Return the schema for every installed block. A `module:Class` block may have any keys."""
    kinds = {}
    for name in sorted(registry.installed()):
        with contextlib.suppress(SettingError):  # one broken plug-in must not hide the others
            kinds[name] = registry.find_block(name, Path.cwd())
    models: list[type[Block.Settings]] = [QueueKeys, Host, EndpointSettings]
    models += [kind.Settings for kind in kinds.values()]
    for model in models:
        model.model_rebuild()
    references, definitions = _Lenient().generate_definitions(
        [(model, "validation", model.__pydantic_core_schema__) for model in models]
    )
    shared: Schema = {str(name): schema for name, schema in definitions.items()}
    of = {model: shared[ref["$ref"].rpartition("/")[2]] for (model, _), ref in references.items()}

    common = dict.fromkeys(registry.COMMON_KEYS, True) | of[QueueKeys]["properties"] | _COMMON
    types = [{"const": name, "description": registry.summary(kind)} for name, kind in kinds.items()]
    common["type"] = {"anyOf": [*types, {"type": "string", "pattern": ":"}]}
    block = {
        "type": "object",
        "required": ["type"],
        "properties": common,
        "allOf": [_case(name, kind, of[kind.Settings]) for name, kind in kinds.items()],
    }
    top: Schema = dict.fromkeys(TOP_KEYS, True)
    top |= {key: {"enum": list(choices)} for key, choices in TOP_CHOICES.items()}
    top |= {
        "version": {"const": VERSION},
        "blocks": {"type": "object", "minProperties": 1, "additionalProperties": block},
        "processes": {"type": "object", "additionalProperties": of[Host]},
        "status": {"anyOf": [{"type": ["string", "null"]}, of[EndpointSettings]]},
    }
    return {
        "$schema": _Lenient.schema_dialect,
        "title": "slopeline config",
        "type": "object",
        "required": ["blocks"],
        "properties": top,
        "additionalProperties": False,
        "$defs": {name: schema for name, schema in shared.items() if schema not in of.values()},
    }


def _case(name: str, kind: type[Block], settings: Schema) -> Schema:
    is_source = issubclass(kind, Source)
    common = {key: True for key in registry.COMMON_KEYS if not (is_source and key == "input")}
    return {
        "if": {"required": ["type"], "properties": {"type": {"const": name}}},
        "then": {
            "properties": common | settings["properties"],
            "required": settings.get("required", []) + ([] if is_source else ["input"]),
            "additionalProperties": False,
        },
    }


class _Lenient(GenerateJsonSchema):
    """Accepts a number for a text, and one item for a list, as the loader does."""

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        inner = super().function_before_schema(schema)
        return {"anyOf": [inner, inner["items"]]} if "items" in inner else inner

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> JsonSchemaValue:
        return {}  # a plug-in's setting of a type that JSON lacks

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False
