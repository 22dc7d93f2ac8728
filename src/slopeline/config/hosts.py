"""The top-level keys `processes` and `status`."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, model_validator
from typing_extensions import Self

from slopeline.block import Block
from slopeline.block.endpoint import EndpointSettings, host_of
from slopeline.config import registry
from slopeline.config.draft import Draft
from slopeline.errors import ConfigError, SettingError, suggest
from slopeline.formats.yaml_text import KeyPath

Model = TypeVar("Model", bound=Block.Settings)


class Host(Block.Settings):
    """How other hosts reach a process and know it, and how its own host schedules it."""

    address: str | None = Field(None, description="Its edges listen from this TCP port upward.")
    key: Path | None = Field(None, description="NAME.key. Its own host has NAME.key_secret too.")
    insecure: bool = Field(False, description="Listen beyond loopback without keys.")
    busy_poll: bool = Field(False, description="Spin rather than sleep. It takes a whole core.")
    cpus: list[Annotated[int, Field(ge=0, le=8191)]] | None = Field(
        None, min_length=1, description="The cores that it may run on."
    )
    priority: int | None = Field(None, ge=1, le=99, description="Real-time (SCHED_FIFO) priority.")

    @model_validator(mode="after")
    def _is_reachable(self) -> Self:
        if self.address is not None and host_of(self.address) in (None, "*", "0.0.0.0", "[::]"):
            raise SettingError(
                "address", "must be one that the other hosts can call, like tcp://10.0.0.2:7100."
            )
        return self


def read_hosts(draft: Draft, processes: Collection[str]) -> dict[str, Host]:
    given = draft.data.get("processes") or {}
    if not isinstance(given, dict):
        raise draft.error(("processes",), "must map names to maps, like `main: {address: ...}`.")
    for name in given:
        if name not in processes:
            problem = f"no block has this `process`. {suggest(name, processes)}"
            raise draft.error(("processes", name), problem)
    return {name: _read(Host, draft, ("processes", name), given.get(name)) for name in processes}


def read_status(draft: Draft) -> EndpointSettings | None:
    if (given := draft.data.get("status")) is None:
        return None
    entry = {"bind": given} if isinstance(given, str) else given
    return _read(EndpointSettings, draft, ("status",), entry)


def resolve_path(value: Any, folder: Path) -> Any:
    """Resolve a setting's path, or each of its paths, against `folder`."""
    if isinstance(value, list):
        return [resolve_path(item, folder) for item in value]
    if isinstance(value, str | Path) and str(value) != "-":
        return str(folder / os.path.expanduser(value))
    return value


def _read(model: type[Model], draft: Draft, where: KeyPath, entry: Any) -> Model:
    if not isinstance(entry or {}, dict):
        raise draft.error(where, f"must be a map. {suggest('', model.model_fields)}")
    settings = {
        key: resolve_path(value, draft.folder_of(where)) if key in ("key", "peer_keys") else value
        for key, value in (entry or {}).items()
    }
    try:
        return registry.validate(model, settings)
    except SettingError as error:
        raise draft.error((*where, error.key), error.problem) from None
    except ConfigError as error:
        raise draft.error(where, str(error)) from None
