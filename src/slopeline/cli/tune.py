"""`pipeline tune`"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from slopeline.cli import echo_or_drop
from slopeline.cli.options import Positive, as_flag, file_options, loop_options
from slopeline.cli.plot import check_plot_path, plot_option
from slopeline.config import registry
from slopeline.config.loader import same_file
from slopeline.errors import ConfigError, SettingError, log, printable
from slopeline.formats.fused_file import FusedFile, write_fused_file
from slopeline.formats.kernel_file import KernelFile, write_kernel_file
from slopeline.frame import Frame, Stream
from slopeline.kernels import MAX_TUNED_LENGTH
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tools.reports.tune import CAUTION, describe, describe_fused
from slopeline.tools.tune_input import SECOND_SENSORS, Column, read_columns, read_sensors
from slopeline.tuning import MAX_LAG, Tuning, tune
from slopeline.tuning.fused_tuner import tune_fused
from slopeline_blocks.filters.unwrap import Unwrap

_SETTINGS = ("order", "lag", "lead", "loop", "max_gain", "max_taps")


@click.command("tune")
@click.argument("file")
@click.option("--order", type=click.IntRange(0, 3), default=1, help="0 smooths.  [default: 1]")
@file_options
@click.option("--wrap", type=Positive(), metavar="PERIOD", help="Unwrap values first, like 360.")
@loop_options
@click.option("--lag", type=click.IntRange(0, MAX_LAG), default=0, help="Samples to wait for.")
@click.option("--lead", type=Positive(), metavar="SECONDS", help="Predict so far ahead.")
@click.option("--max-gain", type=Positive(), help="Cap the peak gain, in the report's unit.")
@click.option(
    "--max-taps",
    type=click.IntRange(1, MAX_TUNED_LENGTH),
    default=MAX_TUNED_LENGTH,
    help=f"Cap the kernel's length.  [default: {MAX_TUNED_LENGTH}]",
)
@click.option("--reference", metavar="COLUMN", help="The derivative, from another sensor.")
@click.option("--acceleration", metavar="COLUMN", help="An accelerometer, to fuse with --columns.")
@click.option("--velocity", metavar="COLUMN", help="A gyro or a tachometer, in its place.")
@click.option("--command", metavar="COLUMN", help="The commanded torque or current, in its place.")
@click.option("--output", "-o", metavar="FILE", help="The kernel file to write.")
@plot_option
def command(file: str, output: str | None, plot: Path | None, **flags: Any) -> None:
    """Find the kernel with the least error for the motion and noise in a recording.

    No ground truth is needed. FILE may be - for standard input.
    """
    if output is not None:
        _check_output(output, file)
    check_plot_path(plot, [file, output])
    try:
        flags["loop"] = LoopSettings.among(flags)
        if any(flags[key] is not None for key in SECOND_SENSORS):
            _fuse(file, output, plot, flags)
            return
        columns, reference = read_columns(file, flags)
        if flags["wrap"]:
            columns = {name: _unwrapped(name, c, flags["wrap"]) for name, c in columns.items()}
        settings = {key: flags[key] for key in _SETTINGS}
        tunings = _tune_each(columns, reference=reference, **settings)
    except SettingError as error:
        raise as_flag(error) from None
    _save(output, lambda path: write_kernel_file(path, _kernel_file(tunings)), "a block", flags)
    if plot:
        from slopeline.tools.plots.tunings import plot_tunings

        plot_tunings(plot, f"{Path(file).name}: error against lag", tunings)


def _fuse(file: str, output: str | None, plot: Path | None, flags: dict[str, Any]) -> None:
    for key in "reference", "lag", "max_gain", "plot":
        if (flags | {"plot": plot})[key]:
            raise SettingError(key, "does not apply when two sensors are fused. Remove it.")
    sensors = read_sensors(file, flags)
    name, position = sensors.names[0], sensors.position
    if flags["wrap"]:
        position = _unwrapped(name, position, flags["wrap"])
    settings = {key: flags[key] for key in ("order", "loop", "max_taps")}
    try:
        tuning = tune_fused(
            position.values,
            sensors.second,
            sensors.measures,
            position.timing,
            rate=position.rate,
            is_command=flags["command"] is not None,
            lead=flags["lead"] or 0.0,
            **settings,
        )
    except SettingError:
        raise
    except ConfigError as error:
        raise ConfigError(f"column {name!r} {error}") from None
    _show(describe_fused(sensors.names, tuning, flags["loop"]))
    for note in tuning.notes:
        log.warning(f"column {name!r}: {note}")
    content = FusedFile(tuning.rate, tuning.order, sensors.names, tuning.kernel)
    _save(output, lambda path: write_fused_file(path, content), "a `fusion` block", flags)


def _save(
    output: str | None, write: Callable[[Path], None], block: str, flags: dict[str, Any]
) -> None:
    log.warning(CAUTION)
    if output is None:
        log.info("Nothing is saved. Add -o KERNEL.yaml to keep the kernel.")
        return
    write(Path(output))
    log.info(f"Wrote {output}. Use it with `kernel:` in {block}, or `pipeline diff --kernel`.")
    if flags["wrap"]:
        log.info("Unwrap the signal there too: with an `unwrap` block, or --wrap.")


def _show(report: str) -> None:
    echo_or_drop(printable(report))


def _check_output(output: str, file: str) -> None:
    """Refuse a bad output path before the tuning starts."""
    path = Path(output)
    if same_file(path, Path("/dev/stdin" if file == "-" else file)):
        raise ConfigError(f"-o: {output} is the input, and would be lost. Choose another path.")
    if output == "-" or path.is_dir():
        raise ConfigError(f"-o: {output!r} is not a file. Name one, like kernel.yaml.")
    if not path.parent.is_dir():
        raise ConfigError(f"-o: the folder {path.parent} does not exist. Create it first.")


def _unwrapped(name: str, column: Column, period: float) -> Column:
    """Unwrap a column with the `unwrap` block, so that it warns as `diff --wrap` does."""
    try:
        block = registry.make_block(Unwrap, "--wrap", {"period": period})
    except SettingError as error:
        raise SettingError("wrap", error.problem) from None
    values = column.values[:, None].copy()
    out = (
        block.process(Frame(np.arange(len(values), dtype=np.int64), values, Stream((name,)))) or []
    )
    parts = [out] if isinstance(out, Frame) else out
    return column._replace(values=np.concatenate([part.data[:, 0] for part in parts]))


def _tune_each(columns: dict[str, Column], **settings: Any) -> dict[str, Tuning]:
    """Tune and report each column in turn. One that fails does not stop the others."""
    tunings = {}
    for name, (values, timing, even_rate) in columns.items():
        try:
            tunings[name] = tune(values, timing, rate=even_rate, **settings)
        except SettingError:
            raise
        except ConfigError as error:
            if len(columns) == 1:
                raise ConfigError(f"column {name!r} {error}") from None
            log.warning(f"column {name!r} is skipped, as it {error}")
            continue
        report = describe(name, tunings[name], timing, even_rate is not None, settings["loop"])
        _show(report)
        for note in tunings[name].notes:
            log.warning(f"column {name!r}: {note}")
    if not tunings:
        raise ConfigError("no column could be tuned, for the reasons above.")
    return tunings


def _kernel_file(tunings: dict[str, Tuning]) -> KernelFile:
    """Build the file. Its default kernel is the fastest motion's, which distorts least."""
    rate = next(iter(tunings.values())).rate
    if others := [name for name, tuning in tunings.items() if abs(tuning.rate / rate - 1) > 0.01]:
        log.warning(
            f"a kernel file has one rate, here {rate:.4g} Hz, so {others[0]!r} is left out of it. "
            "Tune each signal on its own, with --columns."
        )
        tunings = {name: tuning for name, tuning in tunings.items() if name not in others}
    length = max(tuning.kernel.length for tuning in tunings.values())
    kernels = {
        name: replace(t.kernel, taps=t.kernel.taps + (0,) * (length - t.kernel.length))
        for name, t in tunings.items()
    }
    fastest = max(tunings, key=lambda name: tunings[name].bandwidth)
    rate = float(f"{tunings[fastest].rate:.9g}")
    return KernelFile(rate, kernels[fastest], kernels if len(kernels) > 1 else {})
