"""`pipeline init`"""

import shlex

import click

from slopeline.errors import ConfigError, log

STARTER = """\
# `pipeline blocks` lists the blocks, and `pipeline blocks TYPE` shows the settings of one.
version: 1

blocks:
  # SIMULATED data. Put your own here, or try it first with --source:
  #   sensor: {type: file_source, path: recording.csv}
  #   sensor: {type: zmq_source, connect: "tcp://127.0.0.1:5555"}
  sensor:
    type: simulator
    rate: 1000

  # `pipeline check` gives its noise, and the margins of your loop.
  velocity:
    type: differentiator
    input: sensor
    order: 1  # 2 is acceleration, 3 is jerk
    # Hz, of the loop that it closes. You get the quietest kernel that is safe in that loop.
    # With no loop, give `bandwidth` in its place: the fastest motion to follow.
    crossover: 5
    low_rate: warn  # lets you try a sensor too slow for that loop; remove it before you close one

  # Watch it with `pipeline echo` or `pipeline scope`. For a file, run with -o FILE, or:
  #   output: {type: file_sink, input: [sensor, velocity], path: velocity.csv}
  output:
    type: zmq_sink
    input: [sensor, velocity]
    bind: tcp://127.0.0.1:9872
"""


@click.command("init")
@click.argument("file", default="pipeline.yaml")
def command(file: str) -> None:
    """Write a starter config to FILE (default: pipeline.yaml; - is standard output)."""
    if file == "-":
        click.echo(STARTER, nl=False)
        return
    try:
        with open(file, "x", encoding="utf-8") as config:
            config.write(STARTER)
    except FileExistsError:
        raise ConfigError(f"{file} exists already, and is kept. Name a new file.") from None
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}. Choose another path.") from None
    log.info(f"Wrote {file}. Next: pipeline run {shlex.quote(file)}")
