"""A line in the head of a delimited file, split into cells."""

from dataclasses import dataclass

from slopeline.formats.tables.cells import DATA, Kind
from slopeline.ingest.time_names import time_rank


@dataclass
class HeadRow:
    index: int
    cells: list[str]
    kinds: list[Kind]
    comment: bool

    @property
    def names_time(self) -> bool:
        pairs = zip(self.cells, self.kinds, strict=True)
        return any(kind is Kind.TEXT and time_rank(cell) is not None for cell, kind in pairs)

    @property
    def data_cells(self) -> int:
        return 0 if self.comment else sum(kind in DATA for kind in self.kinds)

    @property
    def is_only_data(self) -> bool:
        return not self.comment and Kind.TEXT not in self.kinds

    @property
    def weight(self) -> int:
        """The row's evidence of being data. One that starts with a word may be a setting."""
        return self.data_cells * (1 if self.kinds[0] is Kind.TEXT else 10)

    @property
    def filled(self) -> list[int]:
        return [k for k, cell in enumerate(self.cells) if cell]

    def is_header_for(self, shape: list[Kind]) -> bool:
        """Tell whether it has words where the data has numbers. Channels may be named 1, 2, 3."""
        if Kind.TEXT not in self.kinds:
            return False
        over_data = [k for k, usual in enumerate(shape[: len(self.cells)]) if usual in DATA]
        if not any(self.kinds[k] in DATA for k in over_data):
            return True
        first = over_data[0]
        return time_rank(self.cells[first]) in (0, 1, 2) and self.kinds[first] is Kind.TEXT
