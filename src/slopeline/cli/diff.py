"""`pipeline diff`"""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from slopeline.cli.options import (
    Positive,
    as_flag,
    check_suffix,
    file_options,
    given,
    kernel_options,
    loop_options,
)
from slopeline.cli.plot import check_plot_path, plot_option
from slopeline.cli.session import run_to_end
from slopeline.config import Graph, load
from slopeline.config.loader import STDIN, STDOUT, same_file
from slopeline.errors import ConfigError, OutputClosed, SettingError, SlopelineError, log
from slopeline.formats.fused_file import is_fused_file, read_fused_file
from slopeline.formats.kernel_file import read_kernel_file
from slopeline.frame import STD, Frame
from slopeline.kernels.designer import checked_lead
from slopeline.kernels.fused import STATES
from slopeline.kernels.loop_settings import LOOP_KEYS, LoopSettings
from slopeline.runtime.runner import Runner
from slopeline.tools.axis_units import first_stretch, in_units_of, stretched
from slopeline.tools.preview import FILE_KEYS, preview_of
from slopeline.tools.reports.noise import warning_of_noise
from slopeline.tools.reports.progress import showing_progress
from slopeline.tuning.centered_stage import AutoStage, refuse_beside_auto, refuse_centered_loop
from slopeline_blocks._shared.filter_block import FilterBlock
from slopeline_blocks._shared.table_source import TableSource
from slopeline_blocks.sinks.file_sink import FileSink

Content = TypeVar("Content")

_SOURCE_KEYS = (*FILE_KEYS, "time_bits", "max_gap", "resolution")
_KERNEL_KEYS = (
    "bandwidth",
    "notch",
    "length",
    "degree",
    "mode",
    "lag",
    "family",
    "zeros",
    "kernel",
)
_NOISE_ADVICE = "Add --auto for the best centered estimate, or choose a --bandwidth."
_NAMES = ("smoothed", "1st derivative", "2nd derivative", "3rd derivative")
_FLAGS = {"output.path": "-o", "input.path": "FILE", "unwrap.period": "--wrap"}


@click.command("diff")
@click.argument("file")
@click.option("--order", metavar="N[,N...]", help="1 to 3, or 0 to smooth.  [default: 1]")
@file_options
@click.option(
    "--axis", metavar="COLUMN", help="In place of --time: any quantity, such as a distance."
)
@click.option("--preview", is_flag=True, help="Show how the file is read, and stop.")
@click.option("--time-bits", type=int, help="The width of a tick counter that wraps around.")
@click.option("--max-gap", type=Positive(), metavar="S", help="No estimate spans a longer step.")
@click.option("--wrap", type=Positive(), metavar="PERIOD", help="Unwrap values first, like 360.")
@click.option("--auto", is_flag=True, help="Choose the filter for each column from the data.")
@kernel_options
@loop_options
@click.option("--kernel", metavar="FILE", help="A kernel from `pipeline tune`.")
@click.option("--boundary", type=click.Choice(["fit", "missing"]), default="fit", show_default=True)
@click.option(
    "--max-missing",
    type=click.IntRange(0),
    metavar="N",
    help="Samples that a window may lack.  "
    "[default: 0; a tenth with --bandwidth, --crossover or --auto]",
)
@click.option("--irregular", type=click.Choice(["fit", "pairs"]), help="[default: fit]")
@click.option("--arithmetic", type=click.Choice(["fixed", "float"]), help="[default: fixed]")
@click.option("--resolution", type=Positive(), help="The value of one count.  [default: 2^-32]")
@click.option(
    "--uncertainty",
    is_flag=True,
    default=None,
    help="Add each value's expected RMS error, as d<order>.<column>.std.",
)
@click.option(
    "--output",
    "-o",
    default="-",
    metavar="FILE",
    help="In the format of its suffix.  [default: CSV on standard output]",
)
@plot_option
def command(file: str, output: str, plot: Path | None, preview: bool, **flags: Any) -> None:
    """Derivatives of a recording, in the columns t and d<order>.<column>.

    Start with --auto. Otherwise the kernel is the shortest centered one, unless you choose another.
    FILE may be - for standard input.
    """
    if same_file(STDOUT if output == "-" else Path(output), STDIN if file == "-" else Path(file)):
        place = "standard output" if output == "-" else f"-o: {output}"
        raise ConfigError(f"{place} is the input, which would be lost. Choose another path.")
    check_suffix(Path(output))
    check_plot_path(plot, [file, output, flags["kernel"]])
    if "columns" in given(flags):
        flags["columns"] = [name.strip() for name in next(csv.reader([flags["columns"]]), [])]
    is_file = file != "-" and not Path(file).is_fifo()
    # A pipe cannot be read again, and a kernel file has a rate of its own.
    stretch = first_stretch(flags) if is_file and not flags["kernel"] else None
    try:
        if preview:
            click.echo(preview_of(file, flags, stretch))
        elif wanted := _run(file, is_file, output, plot, flags, stretch):
            _run(file, is_file, output, plot, flags, wanted)
    except SettingError as error:
        raise as_flag(error) from None
    except ConfigError as error:
        raise ConfigError(_in_flags(str(error))) from None


def _run(
    file: str,
    is_file: bool,
    output: str,
    plot: Path | None,
    flags: dict[str, Any],
    stretch: Fraction | None,
) -> Fraction | None:
    """Differentiate the file. If its axis needs another stretch, only return that."""
    flags = stretched(flags, stretch)
    loop = LoopSettings.among(flags)
    centered = auto = flags.pop("auto")
    if flags["lead"] and not (flags["mode"] or flags["lag"] or flags["kernel"]):
        flags["mode"] = "causal"
    checked_lead(flags["lead"], flags["mode"] == "centered")
    if auto:
        refuse_beside_auto({key: flags[key] for key in _KERNEL_KEYS})
        refuse_centered_loop(loop, flags["mode"])
    # Heights in metres, say, are too small for the default resolution of fixed point.
    if auto or ((flags["axis"] or stretch not in (None, 1)) and not flags["resolution"]):
        flags["arithmetic"] = flags["arithmetic"] or "float"
    if auto and flags["mode"] == "causal":
        flags["kernel"], centered = "auto", False
    if centered:
        flags |= dict.fromkeys(LOOP_KEYS)
    graph = load(_config(file, output, given(flags), centered))
    outputs = list(graph.nodes["output"].inputs)
    for name in outputs if centered else ():
        graph.nodes[name].block = _Auto(name, graph.nodes[name].block.settings)
    source, sink = cast(TableSource, graph.sources[0]), cast(FileSink, graph.nodes["output"].block)
    source.stretch = stretch
    if stretch not in (None, 1):
        sink.orders = {name: int(name[1:]) for name in outputs}
    try:
        with (
            in_units_of(lambda: replace(source.axis, stretch=stretch or Fraction(1))),
            _plotting(plot, graph, file) if plot else nullcontext(),
            warning_of_noise(graph, [] if auto else outputs, lambda *_: _NOISE_ADVICE),
            showing_progress(lambda: source.progress, output == "-") if is_file else nullcontext(),
        ):
            if run_to_end(Runner(graph)) and file != "-":
                raise click.Abort
    except SlopelineError:
        if source.stretch == stretch:
            raise
        return source.stretch
    return None


class _Auto(FilterBlock):
    """Replaces the block d<order> for --auto, and keeps its settings."""

    def setup(self) -> None:
        self._stage = AutoStage(
            int(self.name[1:]),
            lambda choice: log.info("%s: %s", self.name, choice),
            max_missing=self.settings.max_missing,
            ends=self.settings.boundary == "fit",
            report=self.report,
            uncertainty=self.settings.uncertainty,
        )

    def filter(self, frame: Frame) -> list[Frame]:
        return self._stage.feed(frame)

    def flush(self) -> list[Frame]:
        return self._stage.flush()


@contextmanager
def _plotting(path: Path, graph: Graph, file: str) -> Iterator[None]:
    """Attach a trace to the signal and to each derivative, and plot them after the run."""
    from slopeline.tools.plots.signals import Row, add_trace, plot_signals

    signal = next(name for name in ("position", "unwrap", "input") if name in graph.nodes)
    rows = [Row("signal", 0, add_trace(graph, signal))]
    for name in graph.nodes["output"].inputs:
        rows.append(Row(_NAMES[int(name[1:])], int(name[1:]), add_trace(graph, name)))
    try:
        yield
    except OutputClosed:
        raise SlopelineError("--plot: the output was closed early, so no plot. Use -o.") from None
    title = "standard input" if file == "-" else Path(file).name
    plot_signals(path, title, rows, "Choose others with --columns.")


def _config(file: str, output: str, flags: dict[str, Any], auto: bool) -> dict[str, Any]:
    """Build the config that the flags describe."""
    source = {key: flags.pop(key) for key in _SOURCE_KEYS if key in flags}
    blocks = {"input": {"type": "file_source", "path": file, **source}}
    if "wrap" in flags:
        blocks["unwrap"] = {"type": "unwrap", "input": "input", "period": flags.pop("wrap")}
        blocks["unwrap"]["mark_holes"] = auto or None
        flags["resolution"] = source.get("resolution")
    file_of_kernel = None if flags.get("kernel") == "auto" else flags.get("kernel")
    if file_of_kernel and is_fused_file(Path(file_of_kernel)):
        return _with_fusion(blocks, output, flags)
    orders = _orders(flags.pop("order", None), file_of_kernel)
    is_for_loop = "crossover" in flags and not flags.keys() & {"bandwidth", "length"}
    if not (flags.keys() & {"mode", "lag", "kernel"} or is_for_loop):
        flags["mode"] = "centered"
    signal = list(blocks)[-1]
    for order in orders:
        kind = {"type": "differentiator", "order": order} if order else {"type": "smoother"}
        blocks[f"d{order}"] = {**kind, "input": signal, **flags}
    blocks["output"] = {"type": "file_sink", "input": [f"d{n}" for n in orders], "path": output}
    return {"blocks": blocks}


def _with_fusion(blocks: dict[str, Any], output: str, flags: dict[str, Any]) -> dict[str, Any]:
    """Add a fusion block. --columns may override the position's name, or both names."""
    tuned = _read(read_fused_file, flags["kernel"])
    named = blocks["input"].get("columns", [])
    if len(named) > 2:
        raise SettingError("columns", "this kernel fuses two columns. Name the position first.")
    position, second = blocks["input"]["columns"] = [*named, *tuned.columns[len(named) :]]
    orders = _orders(flags.pop("order", str(tuned.order)), None)
    if 3 in orders:
        raise SettingError("order", "two fused sensors give orders 0 to 2. Choose from those.")
    del flags["boundary"]
    for key in flags.keys() - {"kernel", "arithmetic", "resolution", "uncertainty", "lead"}:
        raise SettingError(key.replace("_", "-"), "does not apply to a fused kernel. Remove it.")
    if "unwrap" in blocks:
        blocks["unwrap"]["columns"] = [position]
    columns = {"position": position, tuned.kernel.kind: second}
    signal = list(blocks)[-1]
    blocks["position"] = {"type": "select", "input": signal, "columns": [position]}  # for --plot
    blocks["fusion"] = {"type": "fusion", "input": signal, **columns, **flags}
    for order in orders:
        state = f"{position}.{STATES[order]}"
        names = {state + end: position + end for end in ["", *[STD] * ("uncertainty" in flags)]}
        chosen = {"columns": list(names), "rename": names}
        blocks[f"d{order}"] = {"type": "select", "input": "fusion", **chosen}
    blocks["output"] = {"type": "file_sink", "input": [f"d{n}" for n in orders], "path": output}
    return {"blocks": blocks}


def _read(reader: Callable[[Path], Content], kernel: str) -> Content:
    try:
        return reader(Path(kernel))
    except ConfigError as error:
        raise SettingError("kernel", str(error)) from None


def _orders(text: str | None, kernel: str | None) -> list[int]:
    if text is None and kernel:
        return [_read(read_kernel_file, kernel).kernel.order]
    parts = ("1" if text is None else text).replace(",", " ").split()
    if not parts or not set(parts) <= {"0", "1", "2", "3"}:
        raise ConfigError(f"--order: {text!r} is not a list of orders from 0 to 3, like 1,2.")
    return list(dict.fromkeys(map(int, parts)))


def _in_flags(message: str) -> str:
    """Reword a config error in terms of flags, since the user wrote no config."""

    def flag(match: re.Match[str]) -> str:
        return _FLAGS.get(match[1], "--" + match[2].replace("_", "-")) + ": "

    lines = re.sub(r"(?m)^(?:config: )?(\w+\.(\w+)): ", flag, message).splitlines()
    return "\n".join(
        dict.fromkeys(re.sub(r"^(config: )?(input|fusion|d\d): ", "", line) for line in lines)
    )
