"""Fills in the templates of the header, the source and the self-test."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from slopeline import __version__
from slopeline.frame import MISSING
from slopeline.tools.export.code import Member, as_comment, as_word, fill, template, unique, written
from slopeline.tools.export.plan import Plan
from slopeline.tools.export.stages.unwrap import TURNS_COMPARED, Unwrap
from slopeline.tools.export.vectors import vectors

MARK = "/* Written by `pipeline export`"
_STATEMENT_BYTES, _DIVISION_BYTES = 11, 900  # at -O2, fitted to benchmarks/cortex_m.py


@dataclass(frozen=True)
class Rendered:
    files: dict[str, str]
    report: list[str]
    """What the header says of costs and accuracy, a sentence at a time."""


def render(plan: Plan, notes: list[str]) -> Rendered:
    """Return the text of each file. `notes` say how the C code differs from the pipeline."""
    name, prefix, code = plan.name, plan.name.upper(), plan.code
    channels: dict[str, str] = {}
    for channel in list(plan.channels)[:-1]:
        channels[channel] = unique(
            f"{prefix}_CHANNEL_{as_word(channel).upper()}", channels.values()
        )
    entries = [f"{word}, /* {as_comment(channel)} */" for channel, word in channels.items()]
    channels[""] = f"{prefix}_ANY_CHANNEL"

    states = list(dict.fromkeys(each.state for each in plan.channels.values()))
    members = {state: f"kind{n}" for n, state in enumerate(states)}
    filters, paths = states[0], {states[0]: "filters"}
    if states[1:]:
        filters = code.struct("any_filters", [Member(*each) for each in members.items()], "union")
        paths = {state: f"filters.{member}" for state, member in members.items()}
    size, alignment = code.layout(filters)
    ram = size + 4  # with the channel, and then the padding
    ram += -ram % max(alignment, 4)
    arguments, starts, steps = ", ".join(each.parameter for each in plan.inputs), {}, {}
    for channel, own in plan.channels.items():
        state = f"&state->{paths[own.state]}"
        starts[channels[channel]] = f"{own.start}({state});"
        steps[channels[channel]] = f"refused = {own.step}({state}, {arguments}, out);"

    report = [*_costs(plan, ram), *_accuracy(plan), *notes]
    columns = [f"vector[{1 + n}]" for n in range(len(plan.inputs))]
    table, first = vectors(plan).tolist(), plan.inputs[0]
    stems = [prefix, *(f"{prefix}_{each.parameter.upper()}" for each in plan.inputs[1:])]
    fields = {
        "mark": f"{MARK} of slopeline {__version__}. Export again rather than edit. */",
        "name": name,
        "NAME": prefix,
        "rate": f"{plan.rate:.15g}",
        "report": [
            line
            for each in report
            for line in textwrap.wrap(each, 96, initial_indent="* - ", subsequent_indent="*   ")
        ],
        "resolutions": [
            f"#define {stem}_RESOLUTION {each.resolution!r}"
            for stem, each in zip(stems, plan.inputs, strict=True)
        ],
        "low": -plan.low,
        "high": plan.high,
        "reach": f"{plan.high * first.resolution:.6g}",
        "ram": ram,
        "table_bytes": code.table_bytes,
        "channels": [*entries, channels[""]],
        "types": written(code.types),
        "filters": filters,
        "parameters": plan.parameters,
        "definitions": "\n\n".join(filter(None, map(written, (code.tables, code.functions)))),
        "start": _switch("channel", starts),
        "step": _switch("state->channel", steps),
        "inputs": len(columns),
        "arguments": ", ".join(columns),
        "refusal": " || ".join(f"is_refused({each})" for each in columns),
        "errors": [f"{prefix}_ERROR_{word}," for word in plan.labels],
        "rows": len(table[0]),
        "vectors": [line for rows in table for line in ("{", *map(_row, rows), "},")],
        **_output_fields(plan, prefix),
    }
    kinds = {f"{name}.h": "header", f"{name}.c": "source", f"{name}_selftest.c": "selftest"}
    texts = {file: _wrapped(fill(template(kind), **fields)) for file, kind in kinds.items()}
    return Rendered(texts, report)


def _wrapped(text: str) -> str:
    """Break a long line of code after a comma, or before a question mark."""
    long = r"(?m)^(?=.{101})(?!.*/\*)( *)([^ #*].{0,90}(?:,|(?= \?))) "
    return re.sub(long, r"\1\2\n\1    ", text) + "\n"


def _costs(plan: Plan, ram: int) -> list[str]:
    most = max((each.operations for each in plan.channels.values()), key=lambda own: own.total())
    statements = written(plan.code.functions).count(";")
    code = statements * _STATEMENT_BYTES + bool(most["divisions"]) * _DIVISION_BYTES
    return [
        f"RAM: {ram:,} bytes for each channel.",
        f"Flash: {plan.code.table_bytes:,} bytes of tables, and roughly "
        f"{max(round(code, -2), 100):,} of code on a Cortex-M4.",
        f"A sample takes up to {most['multiplications']:,} multiplications of 32 bits, "
        f"{most['additions']:,} additions and {most['divisions'] or 'no'} "
        f"division{'s' * (most['divisions'] > 1)}.",
    ]


def _accuracy(plan: Plan) -> list[str]:
    chains, lines = [each.chain for each in plan.channels.values()], []
    if inexact := [f"{word} within {n:,}" for word in plan.labels if (n := _error(plan, word))]:
        unwraps = any(isinstance(stage, Unwrap) for chain in chains for stage in chain.stages)
        lines.append(
            f"Against the pipeline, in LSBs{f' and for {TURNS_COMPARED:,} turns' * unwraps}: "
            f"{', '.join(inexact)}."
        )
    if len(inexact) < len(plan.labels):
        lines.append(f"Every {'other ' * bool(inexact)}output has the pipeline's bits.")
    notes = dict.fromkeys(pair for chain in chains for pair in chain.notes.items())
    return lines + [f"{as_comment(block)}: {note}" for block, note in notes]


def _error(plan: Plan, word: str) -> int:
    return max(each.outputs[word].error for each in plan.channels.values() if word in each.outputs)


def _output_fields(plan: Plan, prefix: str) -> dict[str, list[str]]:
    entries, facts = [], []
    for word, label in plan.labels.items():
        own = [each.outputs.get(word) for each in plan.channels.values()]
        signals = [each.signal for each in own if each]
        least, *_, most = sorted(2 * [x.wait for x in signals])
        wait = f"{least} to {most}" if least < most else most
        remark = f", missing for the first {wait} samples" * bool(most)
        remark += "; only for the channels that it names" * (not all(own))
        entries.append(
            f"{prefix}_OUT_{word}, /* {as_comment(label)}: order {signals[-1].order}{remark} */"
        )
        scales = _by_channel(repr(each.scale) if each else "0.0" for each in own)
        facts.append(f"#define {prefix}_SCALE_{word}(channel) ({scales})")
        is_shared = len({x.lag for x in signals}) == 1
        if is_shared or own[-1]:
            facts.append(f"#define {prefix}_LAG_{word} {signals[-1].lag}")
        if not is_shared:
            lags = _by_channel(str(each.signal.lag if each else 0) for each in own)
            facts.append(f"#define {prefix}_LAGS_{word}(channel) ({lags})")
        facts.append(f"#define {prefix}_ERROR_{word} {_error(plan, word)}")
    return {"outputs": entries, "facts": facts}


def _by_channel(values: Iterable[str]) -> str:
    *named, other = values
    return "".join(f"(channel) == {n} ? {value} : " for n, value in enumerate(named)) + other


def _switch(subject: str, statements: Mapping[str, str]) -> list[str]:
    """Choose a channel's statement. The last also serves any number that is no channel's."""
    *_, default = statements.values()
    cases = [
        f"case {word}:\n    {own}\n    break;" for word, own in statements.items() if own != default
    ]
    return (
        [f"switch ({subject}) {{", *cases, f"default:\n    {default}", "}"] if cases else [default]
    )


def _row(counts: list[int]) -> str:
    return "    {" + ", ".join("NONE" if n == MISSING else str(n) for n in counts) + "},"
