"""`pipeline blocks`"""

import inspect
import json
import textwrap
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from slopeline.block import Block
from slopeline.config import registry
from slopeline.config.schema import config_schema
from slopeline.errors import ConfigError, SettingError
from slopeline.tools.reports.columns import aligned


@click.command("blocks")
@click.argument("types", nargs=-1, metavar="[TYPE]...")
@click.option("--schema", is_flag=True, help="Print a JSON Schema of configs, for an editor.")
def command(types: tuple[str, ...], schema: bool) -> None:
    """List the blocks that a config can use, or show the settings of each TYPE."""
    if schema:
        if types:
            raise ConfigError("--schema covers every block. Leave out TYPE.")
        click.echo(json.dumps(config_schema(), indent=2))
    elif not types:
        click.echo(aligned([[name, _summary(name)] for name in sorted(registry.installed())]))
        click.echo("\n`pipeline blocks TYPE` shows a block's settings.")
    for name in types:
        try:
            kind = registry.find_block(name, Path.cwd())
        except SettingError as error:
            raise ConfigError(error.problem) from None
        click.echo(f"{name}: {inspect.cleandoc(kind.__doc__ or registry.summary(kind))}\n")
        for key, field in own_first(kind):
            click.echo(f"  {key}{_heading(field)}")
            if field.description:
                click.echo(textwrap.indent(textwrap.fill(field.description, 90), " " * 6))
        click.echo()


def own_first(kind: type[Block]) -> list[tuple[str, FieldInfo]]:
    """Return a block's settings, with its own before the inherited ones."""
    fields = kind.Settings.model_fields
    declared = (key for base in kind.Settings.__mro__ for key in inspect.get_annotations(base))
    return [(key, fields[key]) for key in dict.fromkeys(declared) if key in fields]


def _summary(name: str) -> str:
    try:
        return registry.summary(registry.find_block(name, Path.cwd()))
    except SettingError as error:  # one broken plug-in must not hide the others
        return error.problem


def _heading(field: FieldInfo) -> str:
    choices = " | ".join(choices_of(field.annotation))
    if field.is_required():
        default = "  (required)"
    else:
        default = "" if field.default in (None, "", [], {}) else f"  (default: {field.default})"
    return (f": {choices}" if choices else "") + default


def choices_of(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(map(str, get_args(annotation)))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]
