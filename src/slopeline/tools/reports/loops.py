"""The part of `pipeline check` that analyses each output in its control loop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from slopeline.block.standard import offers
from slopeline.config import Graph
from slopeline.kernels.command_loop import estimate_of
from slopeline.kernels.loop import (
    MAX_PHASE_COST,
    MIN_GAIN_MARGIN,
    MIN_PHASE_MARGIN,
    RESONANCE_MARGIN,
    STIFFEST,
    Estimate,
    Loop,
    Span,
)
from slopeline.kernels.loop_settings import (
    LOAD_LIMIT,
    LOOP_KEYS,
    UNSTATED,
    LoopSettings,
    floored,
    in_words,
)
from slopeline.kernels.plant import DAMPING
from slopeline.kernels.transfer import Transfer
from slopeline.tools.reports.columns import aligned

Figures = dict[str, Any]

_LEGEND = f"""\
Gain and phase are against the ideal, with the estimate's delay included.
The loop is a PD controller with a damping of 0.8 and this velocity in its D term.
The margins are those on a rigid mass. There, a safe velocity costs at most \
{MAX_PHASE_COST:g} degrees, and leaves
{MIN_PHASE_MARGIN:g} degrees and {MIN_GAIN_MARGIN:g} dB. It also holds each resonance \
({DAMPING:.0%} damping, up to half the inertia in the load)
with {RESONANCE_MARGIN:g} dB more or less gain, and with half the delay or none."""
_WITH_COMMAND = """\
is judged with its command fed back one cycle later.
Its margins are those of the torque on the machine: the gain margin is for a change of inertia."""
_ON_LOAD = f"""\
With the sensor on the load, no estimator here can help unless the resonances lie above about \
{LOAD_LIMIT} times
the crossover. If they do, give `sensor: load` and the `resonance`."""


def loop_of(graph: Graph, name: str, channel: str | None, flags: Mapping[str, Any]) -> LoopSettings:
    """Return the loop of the last upstream block that states one, with the flags applied."""
    way = [node.block for other, node in graph.nodes.items() if other in graph.upstream(name)]
    stated = [offers(block).loop(channel) for block in way]
    own = next((loop for loop in reversed(stated) if loop.crossover is not None), UNSTATED)
    given = LoopSettings.among({**flags, "crossover": flags["crossover"] or "none"})
    return replace(own, **{key: getattr(given, key) for key in LOOP_KEYS if flags[key] is not None})


@dataclass(frozen=True)
class LoopAnalysis:
    """Analyses an output's frequency response in its loop."""

    transfer: Transfer
    settings: LoopSettings

    @property
    def loop(self) -> Loop:
        return self.settings.at(self.transfer.rate)

    def estimate(self) -> Estimate:
        lowest = min(self.loop.crossover, 0.01 / self.transfer.memory / self.transfer.rate)
        return estimate_of(self.transfer, self.loop, lowest)

    def figures(self) -> Figures:
        transfer, hertz, rate = self.transfer, self.settings.hertz, self.transfer.rate
        assert hertz
        lowest = min(hertz, 0.01 / transfer.memory)
        way = transfer.ratio(np.geomspace(lowest, hertz, 3000))  # to unwrap the phase
        phase = np.degrees(np.unwrap(np.angle(way)))[-1]
        figures: Figures = {"hz": hertz, "gain": float(abs(way[-1])), "phase_deg": float(phase)}
        if transfer.order != 1:
            return figures
        loop, estimate = self.loop, self.estimate()
        found = estimate.margins(loop)
        unstable, on_load = (
            [_in_hertz(span, rate) for span in estimate.unstable_resonances(each)]
            for each in (loop, replace(loop, sensor="load"))
        )
        return figures | {
            "stable": found.stable and not unstable,
            "safe": estimate.is_safe(loop),
            "phase_margin_deg": found.phase_margin if found.stable else None,
            "gain_margin_db": min(found.gain_margin, 200.0) if found.stable else None,
            "phase_cost_deg": found.phase_cost if found.stable else None,
            "safe_up_to_hz": estimate.safe_up_to(loop) * rate,
            "loop_delay_s": loop.delay / rate,
            "sensor": loop.sensor,
            **({"command_in_loop": True} if transfer.command else {}),
            "resonance_hz": loop.span and _in_hertz(loop.span, rate),
            "unstable_resonances_hz": unstable,
            "unstable_resonances_on_load_hz": on_load,
        }


def _in_hertz(span: Span, rate: float) -> list[float | None]:
    """Convert a range from cycles per sample to Hz. An open end is None, for JSON."""
    return [span[0] * rate, None if span[1] in (inf, STIFFEST) else span[1] * rate]


def describe(outputs: Mapping[str, tuple[LoopSettings, Figures]]) -> str:
    """Return a table for each loop, and a legend."""
    tables, on_load = [], []
    for settings in dict.fromkeys(loop for loop, _ in outputs.values() if loop.hertz):
        own = {name: figures for name, (loop, figures) in outputs.items() if loop == settings}
        head = [f"at {settings.hertz:g} Hz", "gain", "phase", "phase margin", "gain margin", "loop"]
        rows = [_row(name, figures.get("crossover")) for name, figures in own.items()]
        judged = {name: f for name, f in own.items() if "stable" in f.get("crossover", ())}
        conditions = dict.fromkeys(settings.conditions(f["rate"]) for f in judged.values())
        tables.append("\n".join([aligned([head, *rows]), *(f"Judged {c}." for c in conditions)]))
        for name, figures in judged.items():
            if "command_in_loop" in figures["crossover"]:
                tables[-1] += f"\n{name} {_WITH_COMMAND}"
            spans = figures["crossover"]["unstable_resonances_on_load_hz"]
            if spans and settings.sensor == "motor" and figures["crossover"]["gain_margin_db"]:
                on_load.append(
                    f"If the sensor were on the load, {name} would oscillate with a resonance "
                    f"{_spans(spans)}."
                )
            elif spans and settings.sensor == "load":
                on_load.append("")
    notes = ["\n".join([*filter(None, on_load), _ON_LOAD])] if on_load else []
    return "\n\n".join([*tables, _LEGEND, *notes])


def _row(name: str, at: Figures | None) -> list[str]:
    if not at:
        return [name, *"--", "", "", ""]
    row = [name, f"{at['gain']:.3g}", f"{round(at['phase_deg'], 1) + 0:+.1f} deg", "", "", ""]
    if at.get("gain_margin_db") is not None:
        row[3:5] = f"{at['phase_margin_deg']:.0f} deg", f"{at['gain_margin_db']:.1f} dB"
    if "stable" in at:
        row[5] = _verdict(at)
    return row


def _verdict(at: Figures) -> str:
    top = at["safe_up_to_hz"] and floored(at["safe_up_to_hz"], 3)
    if at["safe"]:
        return f"safe; any up to {top:g} Hz is safe" if top >= at["hz"] else "safe"
    advice = f"; keep the crossover under {top:g} Hz" if top else ""
    if at["gain_margin_db"] is None:
        return f"UNSTABLE on a rigid mass, and so at any resonance{advice}"
    if spans := at["unstable_resonances_hz"]:
        return f"UNSTABLE with a resonance {_spans(spans)}{advice}"
    if at["phase_cost_deg"] > MAX_PHASE_COST:
        return f"thin margins: it costs {at['phase_cost_deg']:.0f} deg{advice}"
    is_ample = (
        at["gain_margin_db"] >= MIN_GAIN_MARGIN and at["phase_margin_deg"] >= MIN_PHASE_MARGIN
    )
    return f"thin margins{' at a resonance' * is_ample}{advice}"


def _spans(spans: list[list[Any]]) -> str:
    if len(spans) > 4:  # as between the side lobes of a long kernel
        rest = _spans([[spans[3][0], spans[-1][1]]])
        return f"{_spans(spans[:3])}, and in {len(spans) - 3} more ranges {rest}"
    return in_words([(low, high or inf) for low, high in spans])
