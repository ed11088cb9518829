"""From rows with one stamp each to intervals: order, duplicates, lengths and gaps."""

from collections.abc import Callable, Sequence
from datetime import tzinfo

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.clock import DAY_S, duration, shown
from doefed.series.recording import Block

Read = Callable[[Sequence[str], Array], Array]
"""The values (rows, meters) of some meters in some rows."""

_SPOT_PIECE_S = 60
_MARKS = {
    "start": "stamps start their intervals",
    "end": "stamps end their intervals",
    "spot": "spot readings joined by straight lines",
}


class Timeline:
    """When each row of a file holds. `longest_s` is given for formats whose rows are always evenly spaced."""

    def __init__(
        self, times_s: Array, marks: str, zone: tzinfo, where: Callable[[int], str], longest_s: int | None = None
    ) -> None:
        self.marks, self.zone, self.where = marks, zone, where
        self._rows = np.argsort(times_s, kind="stable")
        in_order_s = times_s[self._rows]
        self._firsts = np.append(np.flatnonzero(np.append(True, np.diff(in_order_s) > 0)), len(times_s))
        self._stamps_s = stamps_s = in_order_s[self._firsts[:-1]]
        if marks == "end":
            self._starts_s, self._ends_s = stamps_s - _lengths_s(-stamps_s[::-1], longest_s)[::-1], stamps_s
        else:
            self._starts_s, self._ends_s = stamps_s, stamps_s + _lengths_s(stamps_s, longest_s)
        if marks == "spot" and len(stamps_s) == 1:
            raise InputError(f"{where(0)}: one spot reading spans no time. Give readings before and after the study.")
        self.span_s = int(self._starts_s[0]), int(stamps_s[-1] if marks == "spot" else self._ends_s[-1])
        self.notes = _order_notes(times_s, len(stamps_s))

    @property
    def convention(self) -> str:
        lengths_s = sorted(set((self._ends_s - self._starts_s).tolist()))
        spacing = f"every {' or '.join(map(duration, lengths_s))}" if len(lengths_s) <= 2 else "unevenly spaced"
        return f"{spacing}, {_MARKS[self.marks]}"

    def block(self, read: Read, meters: Sequence[str], from_s: int, to_s: int, energy: Array | bool = False) -> Block:
        """The intervals between two times. Where `energy` is true, a meter's values are divided by their hours."""
        first = max(int(np.searchsorted(self._ends_s, from_s, "right")) - 1, 0)
        stop = min(int(np.searchsorted(self._starts_s, to_s)) + 1, len(self._stamps_s))
        rows = self._rows[self._firsts[first:stop]]
        values = self._without_duplicates(read, meters, first, stop)
        starts_s, ends_s = self._starts_s[first:stop], self._ends_s[first:stop]
        if self.marks == "spot":
            return _joined(starts_s, ends_s, values, from_s, to_s)
        if np.any(energy):
            values /= np.where(energy, (ends_s - starts_s)[:, None] / 3600, 1)
        return Block.of(starts_s, ends_s, values, lambda row: self.where(int(rows[row])))

    def _without_duplicates(self, read: Read, meters: Sequence[str], first: int, stop: int) -> Array:
        rows = self._rows[self._firsts[first] : self._firsts[stop]]
        values = read(meters, rows)
        if len(rows) == stop - first:
            return values
        firsts = self._firsts[first : stop + 1] - self._firsts[first]
        originals = np.repeat(firsts[:-1], np.diff(firsts))
        same = np.isclose(values, values[originals], rtol=0, atol=0, equal_nan=True).all(axis=1)
        if not same.all():
            row = int(np.argmin(same))
            time_s = self._stamps_s[first + np.searchsorted(firsts, row, "right") - 1]
            raise InputError(
                f"{self.where(int(rows[row]))}: {shown(time_s, self.zone)} comes twice with different values; the "
                f"other is at {self.where(int(rows[originals[row]]))}. Keep one row for each time. If daylight "
                "saving ended then, set the file's time_zone to a place, such as Australia/Sydney."
            )
        return values[firsts[:-1]]


def _order_notes(times_s: Array, distinct: int) -> list[str]:
    steps_s = np.diff(times_s)
    notes = [f"{len(times_s) - distinct:,} repeated stamps, each read once"] if distinct < len(times_s) else []
    if (steps_s < 0).any():
        notes.append("rows were sorted by time" if (steps_s > 0).any() else "rows are newest first")
    return notes


def _lengths_s(stamps_s: Array, longest_s: int | None) -> Array:
    """How long each row holds. Among evenly spaced rows a long wait is a gap; in an uneven schedule it is not."""
    steps_s = np.diff(stamps_s)
    if not len(steps_s):
        return np.array([longest_s or DAY_S])
    even = _even(steps_s)
    if even.mean() >= 0.5:
        usual_s = np.maximum(_nearest_before(steps_s, even), _nearest_before(steps_s[::-1], even[::-1])[::-1])
        steps_s = np.where(steps_s > 1.5 * usual_s, usual_s, steps_s)
    elif longest_s:
        steps_s = np.full_like(steps_s, steps_s.min())
    return np.minimum(np.append(steps_s, steps_s[-1]), longest_s or steps_s.max())


def _even(steps_s: Array) -> Array:
    """Steps that are one of three like steps in a row, or like the median where most are."""
    like_next = np.isclose(steps_s[:-1], steps_s[1:], rtol=0.1)
    runs = np.flatnonzero(like_next[:-1] & like_next[1:])
    even = np.isclose(steps_s, np.sort(steps_s)[len(steps_s) // 2], rtol=0.1)
    even &= even.sum() >= max(3, 0.6 * len(steps_s))
    even[np.concatenate([runs, runs + 1, runs + 2])] = True
    return even


def _nearest_before(steps_s: Array, even: Array) -> Array:
    """The last even step at or before each step, or 0."""
    last = np.maximum.accumulate(np.where(even, np.arange(len(even)), -1))
    return np.where(last >= 0, steps_s[last], 0)


def _joined(times_s: Array, ends_s: Array, values: Array, from_s: int, to_s: int) -> Block:
    """Straight lines between spot readings, as short constant pieces that keep each line's mean."""
    edges_s = np.union1d(times_s, np.arange(max(times_s[0], from_s), min(times_s[-1], to_s + 1), _SPOT_PIECE_S))
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    pieces = np.column_stack([np.interp(middles_s, times_s, column) for column in values.T])
    in_gap = (ends_s[:-1] < times_s[1:])[np.searchsorted(times_s, middles_s) - 1]
    pieces[in_gap] = np.nan
    return Block(edges_s, pieces)
