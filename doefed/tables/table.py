"""A table with named columns, whose faults name the file, the line and the value."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, listing, suggest
from doefed.tables.cells import plain_cell
from doefed.tables.numbers import decimal_mark, parse_number, plain_numbers
from doefed.tables.records import STRAY, head_rows, heading, records, split
from doefed.tables.text import MAX_BYTES, Text, read_text

MAX_FAULTS = 20  # listed from one table; the rest are counted
_BLOCK_ROWS = 256  # one odd cell sends only its own block the slow way
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd")  # how other code pages look when read as Windows-1252

T = TypeVar("T")


def capped(faults: Sequence[str]) -> list[str]:
    """The first faults, and a count of the rest."""
    rest = len(faults) - MAX_FAULTS
    return [*faults[:MAX_FAULTS], *([f"... and {rest:,} more such faults."] if rest > 0 else [])]


def raise_any(faults: Sequence[str]) -> None:
    if faults:
        raise InputError(*capped(faults))


@dataclass(frozen=True)
class Table:
    """The records under a header. Columns are asked for by name, in any letter case; rows count from 0."""

    name: str
    header: list[str]
    records: list[str]
    lines: list[int]
    separator: str
    decimal: str | None
    legacy: bool = False

    def __len__(self) -> int:
        return len(self.records)

    def __contains__(self, column: str) -> bool:
        return heading(column) in self._positions

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, cell in enumerate(self.header):
            positions.setdefault(heading(cell), []).append(position)
        return positions

    def position(self, column: str) -> int:
        found = self._positions.get(heading(column), [])
        if not found:
            remedy = suggest(column, self.header) or f" It has {listing(self.header)}."
            raise InputError(f"{self.name}: there is no column '{column}'.{remedy}")
        if len(found) > 1:  # a-1 and a_1 may be two customers
            found = [position for position in found if self.header[position].lower() == column.lower()] or found
        if len(found) > 1:
            raise InputError(f"{self.name}: {len(found)} columns are called '{column}'. Keep one.")
        return found[0]

    def where(self, row: int) -> str:
        """'FILE, line N', to begin a fault."""
        return f"{self.name}, line {self.lines[row]}"

    def take(self, rows: Iterable[int]) -> Self:
        rows = list(rows)
        return replace(self, records=[self.records[row] for row in rows], lines=[self.lines[row] for row in rows])

    def text(self, column: str) -> list[str]:
        """The column's cells, trimmed. A column that is not there is all empty."""
        if column not in self:
            return [""] * len(self)
        position = self.position(column)
        cells = [plain_cell(self._cell(record, position)) for record in self.records]
        for row, cell in enumerate(cells if self.legacy else []):
            if _NOT_WESTERN.search(cell):
                raise InputError(self.fault(row, column, cell, "is in an unknown code page. Save the file as UTF-8."))
        return cells

    def _cell(self, record: str, position: int) -> str:
        cells = split(record, self.separator) if '"' in record else record.split(self.separator, position + 1)
        return cells[position].strip(STRAY) if position < len(cells) else ""

    def parsed(self, column: str, parse: Callable[[str], T]) -> list[T]:
        """Each cell through `parse`, whose ValueError ends the sentence "column 'cell' ..."."""
        values, faults, parse = [], [], cache(parse)
        for row, cell in enumerate(self.text(column)):
            try:
                values.append(parse(cell))
            except ValueError as error:
                faults.append(self.fault(row, column, cell, str(error)))
        raise_any(faults)
        return values

    def fault(self, row: int, column: str, cell: str, cause: str) -> str:
        shown = cell if len(cell) <= 40 else cell[:37] + "..."
        return f"{self.where(row)}: {column} {repr(shown) if shown else '(empty)'} {cause}"

    def numbers(self, column: str, default: float | None = np.nan) -> Array:
        """The column as floats. An empty cell gives `default`, and is a fault if that is None."""

        def parse(cell: str) -> float:
            value = parse_number(cell, self.decimal)
            if value == value:
                return value
            if default is None:
                raise ValueError("needs a number. Fill it in.")
            return default

        return np.array(self.parsed(column, parse), float)

    def integers(self, column: str) -> list[int]:
        def parse(cell: str) -> int:
            value = parse_number(cell, self.decimal)
            if not value.is_integer():
                raise ValueError("is not a whole number. Write one.")
            return int(value)

        return self.parsed(column, parse)

    def choices(self, column: str, options: Sequence[str], default: str | None = None) -> list[str]:
        """The option that each cell names. An empty cell gives `default`, and is a fault if that is None."""
        by_heading = {heading(option): option for option in options}

        def parse(cell: str) -> str:
            found = by_heading.get(heading(cell)) if cell else default
            if found is None:
                raise ValueError(f"is not one of {listing(options, 12)}.{suggest(cell, options)}")
            return found

        return self.parsed(column, parse)

    def matrix(self, columns: Sequence[str]) -> Array:
        """(rows, columns) of floats, NaN where a value is missing. Plain numbers are read at C speed."""
        positions = [self.position(column) for column in columns]
        values = np.full((len(self), len(columns)), np.nan)
        faults: list[str] = []
        for first in range(0, len(self) if columns else 0, _BLOCK_ROWS):
            block = self.records[first : first + _BLOCK_ROWS]
            plain = plain_numbers(block, self.separator, self.decimal, positions)
            if plain is not None:
                values[first : first + len(block)] = plain
                continue
            for row, record in enumerate(block, first):
                cells = split(record, self.separator) + [""] * len(self.header)
                for index, position in enumerate(positions):
                    try:
                        values[row, index] = parse_number(cells[position], self.decimal)
                    except ValueError as error:
                        faults.append(self.fault(row, columns[index], cells[position], str(error)))
        raise_any(faults)
        return values


def read_table(path: Path, required: Sequence[str], max_bytes: int = MAX_BYTES) -> Table:
    """The table in a file or a zip. Its header is the first row that has the required columns."""
    return find_table(read_text(path, max_bytes), required)


def find_table(text: Text, required: Sequence[str]) -> Table:
    wanted = {heading(column) for column in required}
    rows = list(head_rows(text))
    if not rows:
        raise InputError(f"{text.name}: the file is empty. It needs a header with {listing(required)}, and rows.")
    line, separator, cells = max(rows, key=lambda row: len(wanted & set(map(heading, row[2]))))
    missing = [column for column in required if heading(column) not in set(map(heading, cells))]
    if missing and len(missing) == len(required):
        raise InputError(f"{text.name}: no header row was found. Begin the table with {','.join(required)}.")
    others = [cell for cell in cells if heading(cell) not in wanted]
    raise_any([_missing_column(f"{text.name}, line {line}", column, others) for column in missing])
    return table_under(text, line, separator)


def _missing_column(where: str, column: str, others: list[str]) -> str:
    nearest = suggest(column, others).replace("Did you mean", "Is it misspelt as")
    return f"{where}: the header has no column '{column}'.{nearest or ' Add it.'}"


def table_under(text: Text, header_line: int, separator: str) -> Table:
    """The table whose header is at the given line."""
    rows = [row for row in records(text) if row[0] >= header_line]
    return replace(table_of(text.name, rows[0][1], rows[1:], separator), legacy=text.legacy)


def table_of(name: str, header_record: str, rows: list[tuple[int, str]], separator: str) -> Table:
    """From a header and (line, record) pairs, leaving out comments and repeats of the header."""
    header = [plain_cell(cell) for cell in split(header_record.rstrip(separator + " "), separator)]
    rows = [(line, record) for line, record in rows if record != header_record and not _comment(record, separator)]
    raise_any(
        [
            f"{name}, line {line}: the row has more cells than the header's {len(header)}. "
            f"Look for a stray {separator!r}, such as a decimal comma, or a column with no name."
            for line, record in rows
            if record.count(separator) >= len(header) and any(split(record, separator)[len(header) :])
        ]
    )
    body = [record for _, record in rows]
    return Table(name, header, body, [line for line, _ in rows], separator, decimal_mark(body, separator))


def _comment(record: str, separator: str) -> bool:
    return record.startswith("#") and (record.startswith("# ") or separator not in record.rstrip(separator))
