"""Fills in the C templates beside this module."""

import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from string import Template

from slopeline import __version__
from slopeline.frame import MISSING, Ints, Stream
from slopeline.tools.export.chain import Chain
from slopeline.tools.export.vectors import vectors

MARK = "/* Written by `pipeline export`"


def render(chain: Chain, name: str) -> dict[str, str]:
    """Return the text of each file, by its name."""
    prefix = name.upper()
    outputs = _identifiers(node.name for node in chain.nodes)
    fields = {
        **input_fields(["sample"], chain.stream, chain.limit, prefix),
        **_channel_fields(chain, prefix),
        **_output_fields(chain, prefix, outputs),
        **_filter_fields(chain, prefix, outputs),
        **vector_fields(vectors(chain)),
    }
    return fill_templates(name, fields)


def fill_templates(name: str, fields: dict[str, str]) -> dict[str, str]:
    fields = fields | {
        "mark": f"{MARK} of slopeline {__version__}. Export again rather than edit. */",
        "name": name,
        "NAME": name.upper(),
    }
    templates = {f"{name}.h": "header", f"{name}.c": "source", f"{name}_selftest.c": "selftest"}
    folder = files("slopeline.tools.export")
    return {
        file: Template((folder / f"{template}.in").read_text("ascii")).substitute(fields)
        for file, template in templates.items()
    }


def input_fields(inputs: list[str], stream: Stream, limit: int, prefix: str) -> dict[str, str]:
    """Return the template fields for the step function's `inputs`."""
    resolution, columns = float(stream.scales[0]), [f"vector[{i}]" for i in range(len(inputs))]
    return {
        "rate": f"{stream.rate:.15g}",
        "resolution": repr(resolution),
        "limit": str(limit),
        "reach": f"{limit * resolution:.6g}",
        "inputs": str(len(inputs)),
        "parameters": ", ".join(f"int64_t {each}" for each in inputs),
        "takes": indented(f"refused |= take(state, {each});" for each in inputs),
        "arguments": ", ".join(columns),
        "refusal": " || ".join(f"{each} > {prefix}_INPUT_MAX" for each in columns),
    }


def _channel_fields(chain: Chain, prefix: str) -> dict[str, str]:
    named = _identifiers(chain.tuned_channels)
    lines = [f"{prefix}_CHANNEL_{word}, /* {_as_text(name)} */" for name, word in named.items()]
    return {"channels": indented([*lines, f"{prefix}_ANY_CHANNEL"])}


def _output_fields(chain: Chain, prefix: str, outputs: dict[str, str]) -> dict[str, str]:
    entries, facts = [], []
    for name, word in outputs.items():
        routes = chain.routes(name)
        kernels = [each.kernel for each in routes[-1]]
        order = sum(k.order for k in kernels)
        waits = sorted({sum(len(each.taps) - 1 for each in route) for route in routes})
        warm_up = f"{waits[0]} to {waits[-1]}" if len(waits) > 1 else waits[0]
        entries.append(
            f"{prefix}_OUT_{word}, /* {_as_text(name)}: order {order}, "
            f"missing for the first {warm_up} samples */"
        )
        *named, other = (repr(each.scale) for each in chain.filters[name])
        choices = "".join(f"(channel) == {i} ? {scale} : " for i, scale in enumerate(named))
        facts.append(f"#define {prefix}_SCALE_{word}(channel) ({choices}{other})")
        facts.append(f"#define {prefix}_LAG_{word} {sum(k.lag for k in kernels)}")
    return {"outputs": indented(entries), "facts": "\n".join(facts)}


def _filter_fields(chain: Chain, prefix: str, outputs: dict[str, str]) -> dict[str, str]:
    """Return the filter tables. The filters of one signal share one ring buffer."""
    sizes: dict[str, int] = {}
    for node in chain.nodes:
        length = max(len(each.taps) for each in chain.filters[node.name])
        sizes[node.inputs[0]] = max(sizes.get(node.inputs[0], 0), length)
    signals = list(sizes)
    starts = [sum(sizes[other] for other in signals[:i]) for i in range(len(signals))]

    tables: dict[tuple[int, ...], str] = {}
    rows = []
    for channel in range(len(chain.stream.channels)):
        row = []
        for node in chain.nodes:
            each = chain.filters[node.name][channel]
            taps = tables.setdefault(each.taps, f"taps{len(tables)}")
            reads = signals.index(node.inputs[0])
            feeds = signals.index(node.name) if node.name in sizes else 0
            row.append(
                f"{{{taps}, {len(each.taps)}, {each.shift}, {each.is_wide:d}, {reads}, {feeds}}}, "
                f"/* {prefix}_OUT_{outputs[node.name]} */"
            )
        rows.append(f"{{\n{indented(row)}\n}},")
    return {
        "signals": str(len(signals)),
        "history": str(sum(sizes.values())),
        "rings": ", ".join(f"{{{a}, {b}}}" for a, b in zip(starts, sizes.values(), strict=True)),
        "taps": "\n".join(c_array(name, taps) for taps, name in tables.items()),
        "filters": indented(rows),
    }


def vector_fields(rows_by_channel: Ints) -> dict[str, str]:
    def row(counts: list[int]) -> str:
        return "{" + ", ".join("NONE" if n == MISSING else str(n) for n in counts) + "},"

    table = rows_by_channel.tolist()
    channels = (f"{{\n{indented(map(row, rows))}\n}}," for rows in table)
    return {"rows": str(len(table[0])), "vectors": indented(channels)}


def c_array(name: str, numbers: tuple[int, ...]) -> str:
    lines = textwrap.wrap(", ".join(map(str, numbers)), 92, break_on_hyphens=False)
    return f"static const int64_t {name}[{len(numbers)}] = {{\n{indented(lines)}\n}};"


def indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def _identifiers(names: Iterable[str]) -> dict[str, str]:
    """Return a unique C identifier for each name."""
    words: dict[str, str] = {}
    for name in names:
        word = stem = "_".join(re.findall(r"[A-Za-z0-9]+", name)).upper()[:24] or "X"
        copies = 1
        while word in words.values():
            copies += 1
            word = f"{stem}_{copies}"
        words[name] = word
    return words


def _as_text(name: str) -> str:
    """Escape whatever could end a C comment, splice a line or make a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]+-]", lambda m: f"<U+{ord(m[0]):04X}>", name[:80])
