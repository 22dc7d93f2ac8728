"""Derives each block's overload policy from its own keys, or else from the blocks it feeds."""

import math
from typing import Literal

from pydantic import Field

from slopeline.block import Block, Sink
from slopeline.transport.backlog import MAX_WAIT, QUEUE_BYTES, Policy

_ARCHIVE_BYTES = 32 << 20  # a live feed cannot wait, so its log gets room to ride out a slow disk


class QueueKeys(Block.Settings):
    """The keys that any block may have."""

    overload: Literal["lossless", "newest"] | None = None
    queue_bytes: int | None = Field(default=None, ge=1024, le=1 << 40)
    max_wait: float | None = Field(default=None, ge=0.01)


def policy(keys: QueueKeys, block: Block, lossless: bool, readers: list[Policy]) -> Policy:
    """Return a block's policy. By default, an edge drops when the sink that it feeds would."""
    archives = isinstance(block, Sink) and block.archives
    usual_bytes = _ARCHIVE_BYTES if archives and not lossless else QUEUE_BYTES
    usual_wait = math.inf if archives else MAX_WAIT
    size = keys.queue_bytes or max((r.queue_bytes for r in readers), default=usual_bytes)
    wait = keys.max_wait or min((r.max_wait for r in readers), default=usual_wait)
    return Policy(lossless, size, math.inf if lossless else wait)
