"""Reads a text file: detects its layout from the first lines, and then streams its rows."""

from collections.abc import Iterator
from itertools import chain, dropwhile
from typing import BinaryIO

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import Kind, quoted
from slopeline.formats.tables.layout import HEAD_ROWS, Layout
from slopeline.formats.tables.reader import (
    EMPTY_CHUNK,
    Chunk,
    Reader,
    Request,
    choose_topic,
    refuse_topic,
)
from slopeline.formats.tables.selection import Selection
from slopeline.formats.tables.text import labview
from slopeline.formats.tables.text.delimited import Delimited
from slopeline.formats.tables.text.delimiters import delimiter_of
from slopeline.formats.tables.text.header import NO_HEADER
from slopeline.formats.tables.text.jsonlines import JsonLines, is_json
from slopeline.formats.tables.text.lines import Lines, LineSource
from slopeline.formats.tables.text.rows import RowReader
from slopeline.formats.tables.text.sections import Sections, first_table
from slopeline.formats.tables.text.tagged import Tagged, tags_in

_HEAD_CHARACTERS = 1 << 18  # but at least _ENOUGH_ROWS lines
_MOST_SETTINGS = 200  # lines above a given header, which may state a rate
_ENOUGH_ROWS = 16  # by here, more lines from a pipe won't cure a problem


class TextTable(Reader):
    """Reads `source`: a byte stream, which is left open, or lines with a known `delimiter`."""

    def __init__(
        self,
        source: BinaryIO | LineSource,
        file: str,
        request: Request,
        delimiter: str | None = None,
    ) -> None:
        super().__init__()
        self._file, self._request = file, request
        self._delimiter = delimiter or (request.delimiter and delimiter_of(request.delimiter))
        self._is_by_hand = request.header_row is not None or bool(request.skip_rows)
        self._lines = source if isinstance(source, LineSource) else Lines(source, file)
        self._skipped = 0  # lines before the head
        self._is_labview = False
        self._batches = self._as_told() if self._is_by_hand else self._translated()
        self._head: list[str] = []
        self._read_head()
        self.progress = None if self._lines.size is None else 0.0

    def __iter__(self) -> Iterator[Chunk]:
        for warning in self._selection.warnings:
            self._request.report("doubtful_layout", f"{self._file}: {warning}")
        head, self._head, end = self._head, [], 0.0
        for lines in chain([head], self._batches):
            start, end, first, given = end, self._lines.share, self._rows.line, False
            for chunk in self._rows.read(lines):
                if self.progress is not None:
                    self.progress = start + (end - start) * (self._rows.line - first) / len(lines)
                given = True
                yield from self._selection.finish(chunk)
            if self._rows.has_ended:
                return
            # Yield even if there are no rows, so that the caller is not starved.
            if self._selection.is_split or (not given and len(lines) >= _ENOUGH_ROWS):
                yield EMPTY_CHUNK
        for chunk in self._rows.finish(self._lines.tail, self._lines.truncated):
            yield from self._selection.finish(chunk)

    def _as_told(self) -> Iterator[list[str]]:
        """Yield the lines after `skip_rows`, behind the line `header_row` if it is among those."""
        refuse_topic(self._request, self._file)
        header_row, seen, header = self._request.header_row or 0, 0, []
        skip = max(self._request.skip_rows or 0, header_row - 1 - _MOST_SETTINGS)
        self._skipped = skip - (0 < header_row <= skip)
        for batch in self._lines:
            if seen < header_row <= min(skip, seen + len(batch)):
                header = [batch[header_row - 1 - seen]]
            if rest := batch[max(skip - seen, 0) :]:
                yield header + rest
                header = []
            seen += len(batch)
        if seen < (last := max(skip + 1, header_row)) and (header_row or skip):
            key = "header_row" if last == header_row else "skip_rows"
            raise SettingError(key, f"{self._file} has only {seen} lines. Give a lower number.")

    def _translated(self) -> Iterator[list[str]]:
        """Yield the lines of one plain table, converting LabVIEW files, sections and tags."""
        batches = iter(self._lines)
        first = next(batches, [])
        self._is_labview = any(
            line.lstrip('"').startswith(labview.FIRST_WORDS) for line in first[:5]
        )
        translator: labview.LabView | Sections | Tagged
        if title := first_table(first):
            translator = Sections(self._section(title))
        elif tags := tags_in(first):
            translator = Tagged(tag := choose_topic(self._request.topic, tags, self._file, "tag"))
            self.choices.append(f"Only the lines with the tag {quoted(tag)} are read.")
        else:
            refuse_topic(self._request, self._file)
            if not self._is_labview:
                yield from filter(None, chain([first], batches))
                return
            translator = labview.LabView(self._file)
        begun = False
        for batch in chain([first], batches):
            lines = list(translator.translate(batch))
            if not begun:
                lines = list(dropwhile(lambda line: not line, lines))
                self._skipped += len(batch) - len(lines)
            if lines:
                begun = True
                self._delimiter = self._delimiter or getattr(translator, "delimiter", None)
                yield lines
        self._lines.tail = next(translator.translate([self._lines.tail]))
        if isinstance(translator, Sections) and self._lines.size is None:
            choose_topic(self._request.topic, translator.tables, self._file, "section")

    def _section(self, first: str) -> str:
        """Choose the section to read. In a pipe, the later ones cannot be seen in advance."""
        if self._lines.size is None:
            return self._request.topic or first
        scan = Sections(None)
        for batch in self._lines.again():
            scan.scan_titles(batch)
        return choose_topic(self._request.topic, scan.tables, self._file, "section")

    def _read_head(self) -> None:
        """Read until the layout is known: a fair sample of a file, but few lines of a pipe."""
        characters = tried = 0
        for lines in self._batches:
            self._head += lines
            characters += sum(map(len, lines))
            count = len(self._head)
            if count >= HEAD_ROWS or (characters >= _HEAD_CHARACTERS and count >= _ENOUGH_ROWS):
                self._use_layout(self._layout(_sample(self._head)))
                return
            if self._lines.size is None and count > 1.1 * tried:
                tried = count
                if self._try_layout_early():
                    return
        tail = [] if self._lines.truncated else [self._lines.tail]
        if not any(line.strip() for line in self._head + tail):
            raise SettingError("path", f"{self._file} is empty. Check the step that wrote it.")
        self._use_layout(self._layout(self._head + tail))

    def _try_layout_early(self) -> bool:
        """Try to fix the layout from a pipe's lines so far. False if they may be a preamble."""
        rows = 0
        try:
            layout = self._layout(self._head)
            rows = len(layout.sample)
            # Settings such as "Gain,2" come before a header and start with a word.
            doubt = isinstance(layout, Delimited) and layout.kinds[0] is Kind.TEXT
            if rows < (_ENOUGH_ROWS if doubt else 2):
                return False
            self._use_layout(layout)
        except SettingError:
            if rows >= _ENOUGH_ROWS:
                raise
            return False
        return True

    def _layout(self, lines: list[str]) -> Layout:
        if not self._delimiter and is_json(lines):
            return JsonLines(lines, self._file)
        row = self._request.header_row
        index = None if row is None else max(row - 1 - self._skipped, 0) if row else NO_HEADER
        layout = Delimited(lines, self._file, self._delimiter, self._skipped, index)
        if self._is_labview and layout.header[-1] == labview.REMARKS:
            layout.not_channels += (layout.names[-1],)
        return layout

    def _use_layout(self, layout: Layout) -> None:
        self._selection = selection = Selection(layout, self._file, self._request)
        selection.describe(self)
        if self._lines.legacy_encoding:
            self.choices.append("The text is not UTF-8, so it is read as Windows-1252.")
        self._rows = rows = RowReader(layout, selection, self._file, self._request.report)
        rows.line += self._skipped
        if isinstance(layout, JsonLines) and self._request.columns is None:
            layout.on_new_field = lambda problem: rows.report_at_line("ignored_fields", problem)
        del self._head[: layout.start]


def _sample(lines: list[str]) -> list[str]:
    """Return the first lines, and fewer if they are long."""
    characters = 0
    for count, line in enumerate(lines[:HEAD_ROWS]):
        characters += len(line)
        if characters > _HEAD_CHARACTERS and count >= _ENOUGH_ROWS:
            return lines[:count]
    return lines[:HEAD_ROWS]
