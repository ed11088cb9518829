"""What a format's reader is asked for, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Literal, Self

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.study.keys.profiles import Profiles, SeriesFile, parse_zone

Quantity = Literal["load", "pv", "weather", "price", "other"]


@dataclass(frozen=True)
class Request:
    """A quantity wanted from `start` to `end`. `column` is its name in our own tables, where it has just one."""

    quantity: Quantity
    column: str | None
    start: datetime
    end: datetime
    profiles: Profiles
    keys: SeriesFile
    customers: frozenset[str] = frozenset()  # their names, in which an ending such as _wh is no unit

    def key(self, name: str) -> str:
        """The full name of one of `keys`, for a remedy."""
        section = "other_files" if self.quantity == "other" else f"{self.quantity}_file"
        return f"profiles.{section}.{name}"

    @property
    def study_zone(self) -> tzinfo:
        return timezone(self.start.utcoffset() or timedelta())

    def zone(self, usual: tzinfo | None = None) -> tzinfo:
        """The clock of stamps that have no offset."""
        return parse_zone(self.keys.time_zone) if self.keys.time_zone else usual or self.study_zone

    @property
    def first_day(self) -> date:
        """The day in the file at which the study begins."""
        return self.keys.day or self.start.date()

    def refuse_keys(self, name: str, format_name: str, *keys: str) -> None:
        """Stop if keys are set that the format leaves no room for, so that none is ignored in silence."""
        if given := [self.key(key) for key in keys if getattr(self.keys, key) is not None]:
            raise InputError(f"{name}: this is {format_name}, which has no use for {', '.join(given)}. Unset that.")


@dataclass(frozen=True)
class Block:
    """Values (intervals, meters) between consecutive edges, NaN where missing. `place` names an interval's line."""

    edges_s: Array
    values: Array
    place: Callable[[int], str | None] = lambda interval: None

    @classmethod
    def of(cls, starts_s: Array, ends_s: Array, values: Array, place: Callable[[int], str] | None = None) -> Self:
        """From rows in time order, which may have gaps between them."""
        if len(starts_s) and np.array_equal(starts_s[1:], ends_s[:-1]):
            return cls(np.append(starts_s, ends_s[-1]), values, place or (lambda interval: None))
        edges_s = np.union1d(starts_s, ends_s)
        intervals = np.searchsorted(edges_s, starts_s)
        spread = np.full((max(len(edges_s) - 1, 0), values.shape[1]), np.nan)
        spread[intervals] = values
        rows = {int(interval): row for row, interval in enumerate(intervals)}
        return cls(edges_s, spread, lambda interval: place(rows[interval]) if place and interval in rows else None)


Fetch = Callable[[Sequence[str], int, int], Block]
"""Some meters' values, in the study's units, for at least the intervals that lie between two times."""


@dataclass
class Recording:
    """A file that has been recognised and indexed. Its numbers are parsed when they are fetched."""

    name: str
    format: str
    unit: str
    convention: str
    zone: tzinfo
    span_s: tuple[int, int]
    meters: list[str]
    fetch: Fetch
    notes: list[str] = field(default_factory=list)
    undated: bool = False  # a typical year or day, which stands for the study's own dates
    shared: bool = False  # its one series serves every customer
    kwp: dict[str, float] = field(default_factory=dict)  # the size of each meter's PV system, where known
    net_meters: set[str] = field(default_factory=set)

    def note(self, remark: str) -> None:
        if remark not in self.notes:
            self.notes.append(remark)
