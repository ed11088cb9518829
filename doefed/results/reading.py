"""A results folder as pandas tables."""

import io
import os
from collections.abc import Iterator, Sequence
from datetime import timedelta, timezone
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from doefed.arrays import Array
from doefed.errors import InputError, listing, suggest
from doefed.results.folder import FORMAT, ResultsFolder
from doefed.study.keys import Study
from doefed.tables.cells import plain_cell

ROWS_AT_ONCE = 200_000
TEXT = ("feeder", "customer", "meter", "kind", "link", "envelope_status", "binding_limit", "shortfall_cause", "fault")
TEXT_IN = {"steps": ("phase",), "scenarios": ("kept",)}  # numbers in the other tables

Columns = Sequence[str] | None


class Results:
    """The steps that a run had finished when its folder was opened."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        self.summary: dict[str, Any] = ResultsFolder(self.path).summary()
        version = self.summary.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"{path}: the results have format {version}; this doefed reads {FORMAT}. Upgrade doefed.")
        if not self.summary.keys() >= {"status", "study", "steps", "steps_done", "figures", "written"}:
            cause = "has no summary.json of doefed's" if self.path.is_dir() else "is not a folder"
            inside = f", such as {Path(path, 'results')}" * (self.path / "results").is_dir()
            raise InputError(f"{path} {cause}. Give the results folder that `doefed run` printed{inside}.")
        self._files = {name.partition(".")[0]: self.path / name for name in self.summary["written"]}

    def __repr__(self) -> str:
        return f"<Results {self.path}: {self.status}, {self.summary['steps_done']} of {self.summary['steps']} steps>"

    @property
    def status(self) -> str:
        return self.summary["status"]

    @cached_property
    def study(self) -> Study:
        try:
            return Study.model_validate(self.summary["study"])
        except ValidationError as error:
            keys = listing(".".join(map(str, fault["loc"])) for fault in error.errors())
            raise InputError(
                f"{self.path / 'summary.json'}: this doefed cannot read the study's {keys}. "
                f"Use doefed {self.summary['versions']['doefed']}, which wrote it, or run the study again."
            ) from None

    def has(self, name: str) -> bool:
        return name in self._files

    def table(self, name: str, columns: Columns = None) -> pd.DataFrame:
        """A whole table. An empty cell is NaN among numbers and "" among text."""
        return pd.concat(self._chunks(name, columns), ignore_index=True)

    def by_step(self, name: str, columns: Columns = None) -> Iterator[tuple[int, pd.DataFrame]]:
        """Each finished step's number and rows, which may be none, in memory that does not grow with the run."""
        following, block = 0, pd.DataFrame()
        for steps, block in self.blocks(name, columns):
            last = steps[-1] if len(steps) else following - 1
            edges = np.searchsorted(steps, np.arange(following, last + 2))
            for number, (first, end) in enumerate(pairwise(edges), following):
                yield number, block.iloc[first:end].reset_index(drop=True)
            following = int(last) + 1
        for number in range(following, self.summary["steps_done"]):
            yield number, block.iloc[:0]

    def blocks(self, name: str, columns: Columns = None) -> Iterator[tuple[Array, pd.DataFrame]]:
        """Runs of whole steps, and each row's step number: `by_step` with fewer and larger tables."""
        time, shown = self.study.time, slice(None) if columns is None else list(columns)
        chunks = self._chunks(name, None if columns is None else list(dict.fromkeys(["time", *columns])))
        held = next(chunks)
        if "time" not in held:
            raise InputError(f"{self._files[name]} has no steps. Read it whole, with table().")
        for chunk in chain(chunks, [None]):
            steps = ((held["time"] - time.start) // pd.Timedelta(seconds=time.step_s)).to_numpy(int)
            whole = len(held) if chunk is None or held.empty else int(np.searchsorted(steps, steps[-1]))
            if whole or chunk is None:
                yield steps[:whole], held.iloc[:whole].loc[:, shown]
            held = pd.concat([held.iloc[whole:], chunk], ignore_index=True)

    def _chunks(self, name: str, columns: Columns) -> Iterator[pd.DataFrame]:
        if not self.has(name):
            tables = listing(sorted(self._files), most=12) or "none"
            raise InputError(f"{self.path} has no table '{name}'.{suggest(name, self._files)} It has: {tables}.")
        path, text = self._files[name], ("time", *TEXT, *TEXT_IN.get(name, ()))
        read = _parquet if path.suffix == ".parquet" else _csv
        try:
            for chunk in read(path, self.summary["written"][path.name], columns, text):
                for column in chunk.columns.intersection(list(text)):
                    chunk[column] = self._decoded(chunk[column], guarded=read is _csv)
                yield chunk if columns is None else chunk[list(columns)]
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
            raise InputError(f"{path} is not as the run wrote it ({cause}). Restore it, or run again.") from None

    def _decoded(self, column: pd.Series, guarded: bool) -> Any:
        """Each distinct cell is decoded once."""
        cells, codes = [*column.cat.categories], column.cat.codes.to_numpy()
        if column.name == "time":
            times = pd.to_datetime(cells, format="ISO8601", utc=True)
            return times.tz_convert(timezone(self.study.time.start.utcoffset() or timedelta())).take(codes)
        return pd.Index([*(map(plain_cell, cells) if guarded else cells), ""]).take(codes)


class _FirstBytes(io.RawIOBase):
    """A file up to its last whole step, while a run may be adding another."""

    def __init__(self, file: io.BufferedReader, size: int) -> None:
        self._file, self._size = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: self._size - self._file.tell()])


def _check_columns(path: Path, wanted: Columns, present: Sequence[str]) -> None:
    for column in wanted or ():
        if column not in present:
            raise InputError(
                f"{path} has no column '{column}'.{suggest(column, present)} It has: {', '.join(present)}."
            )


def _csv(path: Path, size: int, columns: Columns, text: Sequence[str]) -> Iterator[pd.DataFrame]:
    if path.stat().st_size < size:
        raise ValueError(f"it has {path.stat().st_size:,} of {size:,} bytes")
    with path.open("rb") as file:
        header = file.readline().decode().strip().split(",")
        _check_columns(path, columns, header)
        file.seek(0)
        for chunk in pd.read_csv(
            io.BufferedReader(_FirstBytes(file, size)),
            usecols=None if columns is None else list(columns),
            dtype={name: str for name in header if name in text},
            keep_default_na=False,
            na_values=[""],
            chunksize=ROWS_AT_ONCE,
            low_memory=False,
        ):
            for name in chunk.columns:
                chunk[name] = chunk[name].astype("category") if name in text else pd.to_numeric(chunk[name])
            yield chunk


def _parquet(path: Path, parts: int, columns: Columns, text: Sequence[str]) -> Iterator[pd.DataFrame]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path} needs pyarrow. Install it with `pip install pyarrow`.") from None
    for number in range(parts):
        with parquet.ParquetFile(path / f"part-{number:07}.parquet") as part:
            _check_columns(path, columns, part.schema_arrow.names)
            yield part.read(columns).to_pandas(strings_to_categorical=True)
