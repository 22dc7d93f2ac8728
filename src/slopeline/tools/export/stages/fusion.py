"""A fusion with the pipeline's own taps: one filter on both sensors for each state."""

from dataclasses import replace

from slopeline.frame import SECOND
from slopeline.kernels.fused import STATES, FusedKernel
from slopeline.kernels.fused_taps import SHIFT, interleaved
from slopeline.tools.export.stages.fir import Fir
from slopeline.tools.export.stages.history import History
from slopeline.tools.export.stages.stage import Signal


def plan_fusion(
    word: str,
    inputs: list[Signal],
    histories: list[History],
    kernel: FusedKernel,
    resolution: float,
) -> list[Fir]:
    x, u = inputs
    signs, filters = [1 if each.scale > 0 else -1 for each in (x, u)], []
    is_same = all(each.bits and not each.error and each.scale > 0 for each in (x, u))
    for n, state in enumerate(STATES):
        both = interleaved(kernel, n, SECOND / x.rate, (abs(x.scale), abs(u.scale)))
        taps = (signs[0] * both.taps[1::2]).tolist(), (signs[1] * both.taps[::2]).tolist()
        # With other LSB weights, the pipeline rounds its taps otherwise.
        error = 0.0 if is_same else 1 + kernel.length * (x.size + u.size) * 2.0 ** (6 - SHIFT)
        like = replace(x, scale=both.scale, bits=0, error=error, order=x.order + kernel.order(n))
        parts = list(zip(histories, taps, strict=True))
        filters.append(Fir(f"{word}_{state}", inputs, parts, SHIFT, like, resolution))
    return filters
