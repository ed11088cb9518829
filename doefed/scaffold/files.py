"""Writing a study's tables."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from doefed.arrays import Array
from doefed.tables import write_table


def write_series(path: Path, start: datetime, interval_s: float, names: Sequence[str], values: Array) -> None:
    """A wide table of (intervals, names) values to 3 decimals, each row stamped with its interval's start."""
    rows = ([start + timedelta(seconds=k * interval_s), *row] for k, row in enumerate(values.round(3).tolist()))
    write_table(path, ["time", *names], rows)


def write_customers(path: Path, columns: Mapping[str, Array]) -> None:
    write_table(path, list(columns), zip(*columns.values(), strict=True))
