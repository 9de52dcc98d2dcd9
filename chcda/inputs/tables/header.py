"""Finding a table's header and delimiter among titles, comments and a data logger's lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from chcda.inputs.tables.headings import VELOCITY, Heading, WantedColumns
from chcda.inputs.tables.numbers import is_missing, is_number
from chcda.inputs.tables.times import parse_stamp

# A judgement: far more than the preamble of any logger that is known to us.
HEADER_WITHIN_LINES = 1000
COMMENT_MARKS = ("#", "%", "//", "```")

# A space stands for any run of white space. Commas come late, since they also occur in units and numbers.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# So many rows of units and the like may stand under the header. Campbell's TOA5 has two.
_ROWS_OF_UNITS = 3
# A column is told by its heading and by the cells of so many rows. A judgement.
_ROWS_LOOKED_AT = 50
# A quoted heading may run over so many lines. A judgement.
_LINES_OF_A_HEADER = 10
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|N/D|NUM!|REF!|DIV/0!|[^\W\d]{3,10}[!?])(?![^\s,;|])")
# The last are a HOBO logger's columns of events.
_NOTES = re.compile(r"(note|comment|remark)s?||.*\(lgr s/n: \d+\)")
_WORD = re.compile(r"(?<![^\W_])(?!nan\b)[^\W\d_]", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    """Where a table's header is, how its rows are cut, and which column has each role."""

    request: WantedColumns
    delimiter: str
    headings: list[Heading]
    header_line: int  # counted from 1; 0 without a header
    body_start: int  # the number of lines before the rows
    labels_look_like_comments: bool = False  # the first column holds names such as #1
    fault: str = ""  # why the sensors that it needs cannot be had

    @cached_property
    def candidates(self) -> dict[str, list[int]]:
        return self.request.match(self.headings)

    @cached_property
    def columns(self) -> dict[str, int]:
        """The place of each role's column."""
        return {role: places[0] for role, places in self.candidates.items()}

    @cached_property
    def absent(self) -> list[str]:
        return self.request.absent(self.columns)

    @cached_property
    def numeric_places(self) -> list[int]:
        """The places of the time, the position and the readings of c."""
        return [place for role, place in self.columns.items() if role not in ("name", "date", "sigma", *VELOCITY)]

    @cached_property
    def named_width(self) -> int:
        return 1 + max([*self.columns.values(), *(place for place, h in enumerate(self.headings) if h.text)])

    @cached_property
    def fewest_cells(self) -> int:
        """The cells that a row must have. It may leave out only unnamed columns and notes at its end."""
        others = (place for place, heading in enumerate(self.headings) if not _NOTES.fullmatch(heading.text.lower()))
        return 1 + max([*self.columns.values(), *others])

    def heading(self, role: str) -> Heading:
        return self.headings[self.columns[role]]

    def unused(self) -> list[Heading]:
        used = set(self.columns.values())
        return [heading for place, heading in enumerate(self.headings) if place not in used and heading.text]

    def numbers_in(self, row: list[str]) -> int:
        return sum(_is_datum(row[place]) for place in self.numeric_places if place < len(row))

    def is_data(self, row: list[str]) -> bool:
        """Whether the row has numbers for all but one (perhaps missing) of our columns, or for four of many."""
        enough = min(max(2, len(self.numeric_places) - 1), 4)
        return len(row) > max(self.numeric_places, default=0) and self.numbers_in(row) >= enough

    def is_header(self, row: list[str]) -> bool:
        if any(_is_datum(row[place]) for place in self.numeric_places[:1] if place < len(row)):
            return False
        found = self.request.match([Heading.parse(cell) for cell in row])
        return all(
            place in found.get(role, ()) or (place < len(row) and row[place].strip() == self.headings[place].text)
            for role, place in self.columns.items()
        )


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A csv reader of the lines."""
    if delimiter == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_row(line: str, delimiter: str) -> list[str]:
    return next(split_rows([line[: csv.field_size_limit() - 1]], delimiter), [])


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(text)


def find_layout(lines: list[str], request: WantedColumns) -> TableLayout | None:
    """The likeliest layout of the table that starts with `lines`. It may lack columns: see `check_layout`."""
    layout = _best_header(lines, request)
    if layout is None or not layout.columns:
        layout = _without_header(lines, request) or layout
    if layout is None:
        return None
    body = [split_row(line, layout.delimiter) for line in lines[layout.body_start :]]
    skipped = 0
    while layout.header_line and skipped < min(_ROWS_OF_UNITS, len(body)) and _is_units(layout, body[skipped]):
        skipped += 1
    data = [row for row in body[skipped:] if any(map(_is_datum, row))]
    labelled = 0 not in layout.numeric_places and all(is_comment(row[0]) for row in data if layout.is_data(row))
    data = [row for row in data if labelled or not is_comment(row[0])][:_ROWS_LOOKED_AT]
    units = dict(enumerate(body[0])) if skipped else {}
    headings = [
        Heading.parse(heading.text, units.get(place, ""), _given(row[place] for row in data if place < len(row)))
        for place, heading in enumerate(layout.headings)
    ]
    return replace(
        layout, headings=headings, body_start=layout.body_start + skipped, labels_look_like_comments=labelled
    )


def _given(cells: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in cells if not is_missing(cell)]


def _is_datum(cell: str) -> bool:
    return is_number(cell) or parse_stamp(cell) is not None


def _best_header(lines: list[str], request: WantedColumns) -> TableLayout | None:
    """The header. A title or a comment may name the columns too: the fullest, then uncommented, then last wins."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE) if lines else None
    delimiters = (declared[1], *_DELIMITERS) if declared and declared[1] != '"' else _DELIMITERS
    best, best_rank = None, (False, -1, False, 0)
    for index, line in enumerate(lines):
        if best and not best.absent and best.is_data(split_row(line, best.delimiter)):
            break
        for layout in _as_header(lines, index, delimiters, request) if _WORD.search(line) else ():
            count = sum(role not in request.optional for role in layout.columns)
            rank = (not layout.absent, count, not is_comment(line), index if count else -index)
            if (
                rank > best_rank
                and (best is None or index >= best.body_start or rank[:2] > best_rank[:2])
                and (count > 1 or _heads_numbers(layout, lines))  # one word of a title is no header
            ):
                best, best_rank = layout, rank
    return best


def _heads_numbers(layout: TableLayout, lines: list[str]) -> bool:
    """Whether the line is mostly words, with a row of numbers of about its width close below."""
    texts = [heading.text for heading in layout.headings]
    if len(texts) < 2 or (any(map(_is_datum, texts)) and (not layout.columns or "name" in layout.request.needed)):
        return False
    below = (split_row(line, layout.delimiter) for line in lines[layout.body_start :][: _ROWS_OF_UNITS + 1])
    return any(abs(len(row) - len(texts)) <= 1 and sum(map(_is_datum, row)) >= 2 for row in below)


def _as_header(
    lines: list[str], index: int, delimiters: Iterable[str], request: WantedColumns
) -> Iterator[TableLayout]:
    for delimiter in delimiters:
        first = lines[index].lstrip("#%/ ") if is_comment(lines[index]) else lines[index]
        if delimiter == " ":
            # A unit stays with its name.
            first = re.sub(r"(?<!\s)\s+(\([^()]*\)|\[[^\[\]]*\])", lambda unit: "".join(unit[1].split()), first)
        reader = split_rows([first, *lines[index + 1 : index + _LINES_OF_A_HEADER]], delimiter)
        try:
            texts: list[str] = next(reader, [])
        except csv.Error:
            continue
        if len(texts) > 1:
            yield TableLayout(request, delimiter, list(map(Heading.parse, texts)), index + 1, index + reader.line_num)


def _without_header(lines: list[str], request: WantedColumns) -> TableLayout | None:
    """The layout of a bare list of positions, which needs no header, and may have a name before each."""
    roles = [role for role in request.needed if role != "name"]
    first = next((line for line in lines if line.strip() and not is_comment(line)), "")
    for delimiter in _DELIMITERS if "time" not in roles else ():
        row = split_row(first, delimiter)
        names = ["name"] if row and "value" not in roles and not is_number(row[0]) else []
        if len(row) == len(names + roles) and all(map(is_number, row[len(names) :])):
            return TableLayout(request, delimiter, list(map(Heading.parse, names + roles)), 0, 0)
    return None


def _is_units(layout: TableLayout, row: list[str]) -> bool:
    """Whether a row under the header is one like `s,mm,mm,-`, or like a logger's `,,Smp,Smp`."""
    cells = {role: row[place].strip() for role, place in layout.columns.items() if place < len(row) and role != "name"}
    coordinates = [cells.pop(role) for role in ("time", "x", "y", "z") if role in cells]
    return (
        any(cell != "1" and not is_missing(cell) for cell in (*coordinates, *cells.values()))
        and all(cell == "1" or not is_number(cell) for cell in cells.values())
        and not any(re.search(r"\d|inf|#", cell, re.IGNORECASE) for cell in coordinates)
    )
