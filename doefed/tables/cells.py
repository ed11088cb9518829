"""Text cells that a spreadsheet will not run as formulas, and writing a table of them."""

import csv
import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _looks_like_formula(text: str) -> bool:
    return text.lstrip("'").startswith(_FORMULA_STARTS)


def text_cell(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + name if _looks_like_formula(name) else name


def plain_cell(cell: str) -> str:
    """The inverse of `text_cell`."""
    return cell[1:] if cell[:1] == "'" and _looks_like_formula(cell) else cell


def _written(value: object) -> object:
    if isinstance(value, str):
        return text_cell(value)
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")
    return value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 CSV. Give numbers as numbers, rounded as wanted; NaN and None become empty cells."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(text_cell, header))
        writer.writerows(map(_written, row) for row in rows)
