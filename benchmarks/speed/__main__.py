"""Measure slopeline beside its peers, on Linux, with the machine otherwise idle."""

import gc
import json
import os
import shlex
import signal
import sys
import time

# Idle BLAS threads spin, and would cost every system that imports NumPy its second core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from functools import partial

import click

from . import buses, external, files, inside, kernels, live, pose, report, uncompiled
from .processes import cores_kept_awake
from .systems import OURS, SYSTEMS, System, gnuradio
from .workload import Void

_GNURADIO = "gnuradio gnuradio-split"
MEASURES = {  # the function, and who takes part beside slopeline
    "readme": (partial(live.latency, live.ROBOT), "relay"),
    "auto": (live.auto, f"{OURS}-fixed"),
    **{name: (partial(live.latency, config), "relay") for name, config in live.CONFIGS.items()},
    "pose": (pose.latency, "relay"),
    "latency": (external.latency, f"relay ezmsg dora {_GNURADIO}"),
    "json": (partial(external.latency, json=True), "relay"),
    "stamped": (partial(external.latency, stamped=True), "relay"),
    "json-stamped": (partial(external.latency, json=True, stamped=True), "relay"),
    **{bus: (partial(buses.latency, bus), "bare") for bus in buses.URLS},
    "minute": (buses.minute, ""),
    "inside": (inside.latency, "ezmsg"),
    "messages": (external.messages, "direct relay ezmsg ezmsg-batched"),
    "json-messages": (partial(external.messages, json=True, stamped=True), "relay"),
    "chunks": (external.chunks, f"direct relay ezmsg ezmsg-stock {_GNURADIO}"),
    "same-bytes": (partial(external.chunks, padded=True), _GNURADIO),
    "alone": (kernels.alone, "lfilter"),
    "chain": (kernels.chain, "lfilter"),
    "irregular": (kernels.irregular, "lfilter"),
    "diff": (files.diff, "pandas"),
    "uncompiled": (uncompiled.cost, ""),
    "start": (external.start, "ezmsg ezmsg-stock"),
    "scaling": (inside.scaling, ""),
}
_NO_CONFIG = ("alone", "chain", "irregular", "diff", "uncompiled")
_LONG = ("diff", "uncompiled")
_ROUNDS, _LONG_ROUNDS = 5, 3


def _names(known):
    def parse(context, option, text):
        names = text.split(",") if text else list(known)
        for name in set(names).difference(known):
            raise click.BadParameter(f"there is no {name!r}. Choose from {', '.join(known)}.")
        return names

    return {"callback": parse, "metavar": "A,B", "help": f"Only these of: {', '.join(known)}."}


@click.command()
@click.option("--measures", "-m", **_names(MEASURES))
@click.option("--systems", "-s", **_names([system.name for system in SYSTEMS]))
@click.option(
    "--rounds",
    type=click.IntRange(1),
    help=f"[default: {_ROUNDS}, and {_LONG_ROUNDS} for {' and '.join(_LONG)}]",
)
@click.option("--quick", is_flag=True, help="A fifth of the work, and one round unless told.")
@click.option(
    "--set",
    "variants",
    multiple=True,
    metavar="'KEY=VALUE ...'",
    help="Add a contestant: slopeline with these settings. May be repeated. The blocks are "
    "feed, position, velocity and out.",
)
@click.option(
    "--json", "json_file", type=click.File("w", lazy=False), help="Every round's figures."
)
@click.option(
    "--keep-awake",
    is_flag=True,
    help="Never let a core sleep, for every system alike. On a busy host, waking a virtual core "
    "takes milliseconds, which hides everything else.",
)
def main(measures, systems, rounds, quick, keep_awake, variants, json_file):
    """Run the same work on each system in turn, check its output, and compare.

    A ratio is taken within each round, and given as the median and range over the rounds. The exit
    status is 1 if any run was void; a missed target is not an error.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop the contestant too
    began, machine = time.monotonic(), report.machine()
    if keep_awake:
        click.get_current_context().with_resource(cores_kept_awake())
    ticks = report.processor_ticks()
    field = [s for s in SYSTEMS if s.name in systems and (s.family != "gnuradio" or gnuradio())]
    field += [System(f"{OURS} {text}", "", tuple(shlex.split(text))) for text in variants]
    results, voids = {}, []
    for measure in measures:
        count = rounds or (1 if quick else _LONG_ROUNDS if measure in _LONG else _ROUNDS)
        count = 1 if measure == "minute" else count
        results[measure] = _run(measure, field, count, 0.2 if quick else 1, voids)
    total, stolen = report.processor_ticks() - ticks
    machine["time stolen by the hypervisor"] = f"{stolen / total:.1%}"
    targets = report.judge(results)
    command = shlex.join(["python", "-m", __package__, *sys.argv[1:]])
    if json_file:
        about = {"command": command, "machine": machine, "voids": voids}
        json.dump({**about, "results": results, "targets": targets}, json_file, indent=1)
    took_part = [s for s in field if s.about and any(s.name in r for r in results.values())]
    print("\n".join(f"- {system.name}: {system.about}" for system in took_part))
    print(report.table(report.figures(results)), report.table(targets), sep="\n\n")
    print(f"\n`{command}` took {time.monotonic() - began:.0f} s.", end=" ")
    print("; ".join(f"{key}: {value}" for key, value in machine.items()))
    if voids:
        sys.exit(f"\n{len(voids)} VOID:\n" + "\n".join(void.splitlines()[0] for void in voids))


def _run(measure, field, rounds, size, voids):
    function, peers = MEASURES[measure]
    entered = [
        system
        for system in field
        if system.name in (OURS, *peers.split()) or (system.settings and measure not in _NO_CONFIG)
    ]
    results = {system.name: [] for system in entered}
    for turn in range(rounds):
        for system in entered[:: -1 if turn % 2 else 1]:  # so that no system is always first
            place = f"{measure} {turn + 1}/{rounds}, {system.name}"
            gc.collect()
            gc.disable()  # here and in the feeder only: the systems keep their own collectors
            try:
                found = {key: float(value) for key, value in function(system, size).items()}
                said = ", ".join(f"{value:.4g} {key}" for key, value in found.items())
                click.echo(f"{place}: {said}", err=True)
            except Void as why:
                found = None
                voids.append(f"{place}: {why}")
                click.secho(f"VOID {voids[-1]}", err=True, fg="red", bold=True)
            results[system.name].append(found)
    return results


if __name__ == "__main__":
    main()
