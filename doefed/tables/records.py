"""From lines to records and cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from doefed.errors import InputError
from doefed.tables.text import Text

SEPARATORS = ",;\t|"
HEAD_RECORDS = 60  # how far down a header may be
MAX_LINE_LENGTH = 20_000_000
_MAX_LINES_IN_CELL = 50
_BLANK = SEPARATORS + ' "\xa0\0'
STRAY = " \t\xa0\u202f\u200b\ufeff\n"


def records(text: Text) -> Iterator[tuple[int, str]]:
    """Each record that is not blank, with its first line's number. A quoted cell may run over several lines."""
    lines = enumerate(text.lines(), 1)
    for number, record in lines:
        if len(record) > MAX_LINE_LENGTH:
            raise InputError(
                f"{text.name}, line {number}: it is beyond the limit of {MAX_LINE_LENGTH:,} characters. "
                "Check that the file is a table with a row on each line."
            )
        while '"' in record and _open_quote(record):
            following = next(lines, None)
            if following is None or following[0] - number > _MAX_LINES_IN_CELL:
                raise InputError(f'{text.name}, line {number}: a quote (") is never closed. Close or remove it.')
            record += "\n" + following[1]
        if record.strip(_BLANK):
            yield number, record


def _open_quote(record: str) -> bool:
    """Whether the record ends inside a quoted cell. A quote in mid-cell, as in 6" pipe, opens nothing."""
    return record.count('"') % 2 == 1 and re.search(r'(^|[,;\t|]) *"([^"]|"")*\Z', record) is not None


def split(record: str, separator: str) -> list[str]:
    """The record's cells, trimmed and unquoted."""
    if '"' not in record:
        return [cell.strip(STRAY) for cell in record.split(separator)]
    try:
        cells = next(csv.reader([record], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = record.split(separator)
    return [_without_formula(cell.strip(STRAY)) for cell in cells]


def _without_formula(cell: str) -> str:
    """Exports write ="007" to make Excel keep text as it is."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def heading(cell: str) -> str:
    """A column's name without letter case, and with underscores for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", cell.strip().lower())


def head(text: Text) -> list[tuple[int, str]]:
    return list(islice(records(text), HEAD_RECORDS))


def head_rows(text: Text) -> Iterator[tuple[int, str, list[str]]]:
    """The first records as (line, separator, cells), under each separator that they contain, likeliest first."""
    for number, record in head(text):
        found = sorted((s for s in SEPARATORS if s in record), key=record.count, reverse=True)
        for separator in found or ",":
            yield number, separator, split(record, separator)
