"""Formats tables, percentages and ranges as plain text."""

from collections.abc import Iterable, Sequence


def aligned(rows: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}".replace(".0%", "%")


def span(values: Iterable[float]) -> str:
    """Format the range of `values`, as in 2.5–12."""
    ordered = sorted(values)
    return "–".join(dict.fromkeys(f"{float(f'{v:.2g}'):g}" for v in ordered[:1] + ordered[-1:]))
