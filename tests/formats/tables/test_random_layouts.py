"""Seeded random layouts with known contents: each is read right or refused, and never wrong."""

import random
from dataclasses import dataclass

from slopeline.errors import SettingError

NAMES = ["knee", "Load (N)", "left ankle", "CH1", "a_x", "Höhe [m]", "Ewe/V", "Position", "p 2"]
CLOCKS = {  # a name, and its cell at so many milliseconds
    "t": lambda ms: f"{ms / 1000:.3f}",
    "Time (s)": lambda ms: f"{ms / 1000:.5e}",
    "time_ms": str,
    "Test time [s]": lambda ms: f"{ms / 1000:.2f}",
    "Timestamp": lambda ms: f"2024-03-09 10:00:{ms / 1000:06.3f}",
    "Date Time": lambda ms: f"9 Mar 2024 10:00:{ms / 1000:06.3f}",
}
PREAMBLES = [
    [["Run 3 of the time trial"]],
    [["Operator", "A B", "Lab", "3B"]],
    [["Gain", "2"], ["Range", "16", "32"]],
    [["Specimen", "Width", "Thickness", "Material"], ["A1", "10", "2", "steel"]],
    [["Date", "Time", "Operator"], ["2024-03-09", "10:00:00", "Kim"]],
    [["Time base", "internal"]],
    [["Start time", "12:00:00"]],
    [["hold (s)            60.0"], ["lower limit 2       -0.5"]],
    [["Format", "1.21", "Take", "walk"]],
    [["Notes"], ["probe 1 at 20 cm, probe 2 at 35 cm"]],
    [["# saved by logger 2.1"]],
    [["1", "2", "3"]],
    [[]],
]
FOOTERS = [[["End of data"]], [[], ["Peak", "12.5"]], [["# stopped"]]]


@dataclass
class Case:
    text: str
    columns: dict[str, list[float]]
    steps: list[int]  # ms
    settings: dict  # that any reader would need
    layout: dict  # that leave nothing to guess


def random_case(seed):
    pick = random.Random(seed)
    delimiter, count = pick.choice(",,;\t\t| "), pick.choice([6, 14, 30])
    names = pick.sample(NAMES, pick.randint(1, 4))
    point = "," if delimiter in ";\t" and pick.random() < 0.3 else "."
    columns = {}
    for name in names:
        slope, noise, digits = pick.uniform(-9, 9), pick.choice([0, 50]), pick.choice([0, 2, 4])
        values = (100 + slope * n + pick.gauss(0, noise) for n in range(count))
        columns[name] = [round(value, digits or None) for value in values]
    table = [
        [name, *(f"{v:.4f}" if type(v) is float else str(v) for v in columns[name])]
        for name in names
    ]
    times, settings = [20 * n for n in range(count)], {"rate": 50}
    if pick.random() < 0.8:
        clock, settings = pick.choice(list(CLOCKS)), {}
        table.insert(pick.choice([0, 0, len(table)]), [clock, *map(CLOCKS[clock], times)])
    if pick.random() < 0.2:
        table.append(["Status", *["ok"] * count])
    header, *rows = map(list, zip(*table, strict=True))
    rows = [[cell.replace(".", point) for cell in row] for row in rows]
    above = [row for rows in pick.sample(PREAMBLES, pick.randint(0, 3)) for row in rows]
    units = [["s" if name == "t" else "(V)" if name in names else "-" for name in header]]
    below = pick.choice([[], [], units, [[]]])
    lines = [*above, header, *below, *rows, *pick.choice([[], [], *FOOTERS])]
    if delimiter != " " and pick.random() < 0.3:  # as a spreadsheet pads them
        lines = [row + [""] * (max(map(len, lines)) - len(row)) for row in lines]
    quote = pick.random() < 0.15

    def spelled(cell):
        return f'"{cell}"' if delimiter in cell or (quote and cell) else cell

    text = "".join(delimiter.join(map(spelled, row)) + "\n" for row in lines)
    layout = {"delimiter": delimiter, "header_row": len(above) + 1}
    return Case(text, columns, times, settings, layout)


def check(got, case):
    values = {name: [value for _, value in samples] for name, samples in got.samples.items()}
    count = len(case.steps)
    first = got.rows[0].count(None) > 0  # with no time column, an empty row is a missing sample
    assert {name: v[first:][:count] for name, v in values.items()} == case.columns, case.text
    assert len(got.rows) == first + count or got.reports, case.text  # of a footer
    assert case.settings or [t - got.t[0] for t in got.t[:count]] == [
        ms * 10**6 for ms in case.steps
    ]


def test_right_or_refused_and_the_flags_settle_it(read):
    refused = 0
    for seed in range(250):
        case = random_case(seed)
        try:
            got = read(case.text, **case.settings)
        except SettingError:
            refused += 1
            got = read(case.text, **case.settings, **case.layout)
        check(got, case)
    assert refused < 10
