"""Writing a study's tables."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from doefed.arrays import Array
from doefed.tables import write_table


def write_series(path: Path, start: datetime, interval_s: float, names: Sequence[str], values: Array) -> None:
    """A wide table of (intervals, names) values to 3 decimals, each row stamped with its interval's start."""
    rounded = (values.round(3) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    stamps = ((start + timedelta(seconds=row * interval_s)).isoformat() for row in range(len(values)))
    write_table(path, ["time", *names], ([stamp, *map(repr, row)] for stamp, row in zip(stamps, rounded, strict=True)))


def write_customers(path: Path, columns: Mapping[str, Array]) -> None:
    write_table(path, list(columns), ([_cell(value) for value in row] for row in zip(*columns.values(), strict=True)))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "" if np.isnan(value) else f"{value:.6g}"
