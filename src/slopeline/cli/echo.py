"""`pipeline echo`"""

import json
import math
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

import click
import zmq

from slopeline.errors import ConfigError, Malformed, OutputClosed, SettingError, log
from slopeline.formats.messages import flat, frames
from slopeline.ingest.fields import RESERVED, Stamp, flatten
from slopeline.system import is_closed_pipe
from slopeline.transport import sockets


@click.command("echo")
@click.argument("endpoint", default="tcp://127.0.0.1:9872")
@click.option("--count", "-n", type=click.IntRange(min=1), help="Stop after this many samples.")
@click.option("--topic", default="", help="Only the messages whose topic starts with this.")
@click.option("--socket", "kind", type=click.Choice(["sub", "pull"]), default="sub")
@click.option("--bind", is_flag=True, help="Listen at ENDPOINT, for a sender that connects.")
def command(endpoint: str, count: int | None, topic: str, kind: str, bind: bool) -> None:
    """Print the stream at ENDPOINT (default: tcp://127.0.0.1:9872), a line of JSON a sample."""
    with (
        zmq.Context() as context,
        sockets.new_socket(context, getattr(zmq, kind.upper())) as socket,
    ):
        if kind == "sub":
            socket.subscribe(topic)
        if not bind:
            sockets.drop_dead_peers(socket)
        try:
            (sockets.bind if bind else sockets.connect)(socket, endpoint)
        except SettingError as error:
            raise ConfigError(error.problem) from None
        try:
            for line in islice(_lines(socket, endpoint), count):
                click.echo(line)
        except OSError as error:
            if is_closed_pipe(error):
                raise OutputClosed from None
            raise


def _lines(socket: sockets.Socket, endpoint: str) -> Iterator[bytes]:
    if not socket.poll(2000):
        log.info("nothing from %s yet; still waiting. A PUSH sender needs --socket pull.", endpoint)
    decoder, encoder = frames.FrameDecoder(), flat.flat_encoder(as_json=True)
    while True:
        socket.poll(200)  # ms; on Windows, Ctrl-C does not end a wait
        for payload in sockets.receive_waiting(socket, maps=True):
            try:
                message = flat.unpack(payload)
                if frames.MARK in message:
                    yield from encoder.encode(decoder.decode(message)[0])
                else:
                    times = {key: message[key] for key in RESERVED if key in message}
                    sample = {
                        k: _plain(v)
                        for k, v in (times | flatten(message).numbered()).items()
                        if type(v) is not Stamp
                    }
                    yield json.dumps(sample, separators=(",", ":"), default=str).encode()
            except Malformed as why:
                log.warning("skipped a message, as %s.", why)


def _plain(value: Any) -> Any:
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    return value
