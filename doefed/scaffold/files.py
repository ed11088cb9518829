"""Writing a study's tables."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from doefed.arrays import Array
from doefed.tables import write_table


def write_series(path: Path, start: datetime, interval_s: float, names: Sequence[str], values: Array) -> None:
    """A wide table of (intervals, names) values to 3 decimals, each row stamped with its interval's start."""
    write_table(path, ["time", *names], [])
    cells = ",%.12g" * len(names)
    with path.open("a", encoding="utf-8", newline="") as file:
        for number, row in enumerate((values.round(3) + 0.0).tolist()):  # adding zero turns -0.0 into 0.0
            file.write(f"{(start + timedelta(seconds=number * interval_s)).isoformat()}{cells % tuple(row)}\n")


def write_customers(path: Path, columns: Mapping[str, Array]) -> None:
    write_table(path, list(columns), zip(*columns.values(), strict=True))
