"""What a block with `kernel: auto` keeps beside its filters: their kernels, and who fits them."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from slopeline.block import Block
from slopeline.engine import AdaptiveFir
from slopeline.errors import SettingError, log
from slopeline.kernels.loop_settings import LoopSettings, LoopTooFast
from slopeline.tuning.online import Past, Tuned, as_integers
from slopeline.tuning.refits import Refits
from slopeline.tuning.refitter import Refitter


class AutoKernel:
    """All the self-tuning filters of one block. They share a process for their fits."""

    def __init__(
        self, block: Block, order: int, lead: float, too_fast: Callable[[LoopTooFast, str], None]
    ) -> None:
        self.live, self._lead = False, lead
        self._block, self._order, self._too_fast = block, order, too_fast
        self._schedules: list[Refits] = []
        self._refitter: Refitter | None = None

    def new_filter(self, loop: LoopSettings) -> AdaptiveFir:
        in_use = {own for _, own in self._tuned().values()}
        self._schedules = [each for each in self._schedules if each in in_use or not each.running()]
        self._schedules.append(refits := self.new_refits(loop))
        return AdaptiveFir(refits, self._block.settings.max_missing, self._defer)

    def new_refits(self, loop: LoopSettings) -> Refits:
        report, too_fast = self._block.report, self._too_fast
        return Refits(self._order, report, loop, self._begin, too_fast=too_fast, lead=self._lead)

    def bandwidths(self) -> dict[str, float]:
        """Return each channel's, in Hz."""
        return {name: tuned.bandwidth * own.rate for name, (tuned, own) in self._tuned().items()}

    def open(self) -> None:
        if (path := self._block.settings.save) and not path.parent.is_dir():
            raise SettingError("save", f"there is no folder {path.parent}. Make it first.")
        self._refitter = Refitter.shared()

    def close(self) -> None:
        if self._refitter:
            self._refitter.release()
        if self._block.settings.save and self._tuned():
            self._save(self._block.settings.save)

    def _tuned(self) -> dict[str, tuple[Tuned, Refits]]:
        """Return each channel's kernel, from the latest filter that has had the channel."""
        return {name: (k, own) for own in self._schedules for name, k in own.running().items()}

    def _defer(self, job: Callable[[], None]) -> bool:
        """Have a running event loop do a job once a live sample has been sent."""
        with contextlib.suppress(RuntimeError):
            return self.live and bool(asyncio.get_running_loop().call_soon(job))
        return False

    def _begin(self, past: Past, seconds: float) -> Callable[[], Tuned | None]:
        assert self._refitter
        return self._refitter.begin(self.live, self._block.report, past, seconds)

    def _save(self, path: Path) -> None:
        """Write the kernels at one rate and one length. Any other channel gets the widest."""
        from slopeline.formats.kernel_file import KernelFile, write_kernel_file

        bandwidths = self.bandwidths()
        widest = max(bandwidths, key=bandwidths.__getitem__)
        rate, kernels = float(f"{self._tuned()[widest][1].measured_rate():.9g}"), {}
        for channel, (tuned, own) in self._tuned().items():
            if abs(own.measured_rate() / rate - 1) > 0.01:
                log.warning("%s: %r has another rate, and is not saved.", self._block.name, channel)
            elif tuned.kernel.denominator.bit_count() == 1:
                kernels[channel] = tuned.kernel
            else:
                kernels[channel] = as_integers(tuned.kernel.weights, self._order)
        length = max(kernel.length for kernel in kernels.values())
        kernels = {
            c: replace(k, taps=k.taps + (0,) * (length - k.length), lead=self._lead)
            for c, k in kernels.items()
        }
        write_kernel_file(
            path, KernelFile(rate, kernels[widest], kernels if len(kernels) > 1 else {})
        )
        log.info("%s: its kernels are saved in %s", self._block.name, path)
