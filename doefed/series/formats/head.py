"""The first rows of a file, by which its format is recognised."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from doefed.errors import InputError
from doefed.tables import Table
from doefed.tables.records import head_rows, heading
from doefed.tables.table import table_under
from doefed.tables.text import Text


class Row(NamedTuple):
    line: int
    separator: str
    cells: list[str]

    def starts(self, *words: str) -> bool:
        return [cell.lower() for cell in self.cells[: len(words)]] == list(words)

    def headings(self) -> set[str]:
        return {heading(cell) for cell in self.cells if not cell[:1].isdigit()}


@dataclass(frozen=True)
class Head:
    """A record comes once for each separator that it could have."""

    rows: list[Row]
    _headings: list[set[str]]

    @classmethod
    def of(cls, text: Text) -> Self:
        rows = [Row(*row) for row in head_rows(text)]
        return cls(rows, [row.headings() for row in rows])

    def with_columns(self, *columns: str) -> Row | None:
        return next((row for row, has in zip(self.rows, self._headings, strict=True) if has >= set(columns)), None)

    def starting(self, *words: str) -> Row | None:
        return next((row for row in self.rows if row.starts(*words)), None)


def filled_table(text: Text, header: Row) -> Table:
    """The table under the header, which must have rows."""
    table = table_under(text, header.line, header.separator)
    if not len(table):
        raise InputError(f"{text.name}: there are no rows under the header at line {header.line}. Add the data.")
    return table
