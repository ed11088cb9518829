"""A piecewise-constant series, and its means over any intervals."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np

from doefed.arrays import Array


@dataclass(frozen=True)
class Series:
    """Row i of `values` holds from `edges_s[i]` to `edges_s[i + 1]`, in seconds since 1970 UTC.

    Column j of the series is `scale[j]` times column `picks[j]` of `values`, so that many customers can share one
    meter, plus column j of `added`. Beyond its edges the series repeats, or else holds its first and last values.
    """

    edges_s: Array
    values: Array
    picks: Array
    scale: Array
    description: str
    repeats: bool = False
    added: "Series | None" = None

    def means(self, start: datetime, interval_s: float, count: int) -> Array:
        """(count, columns): the mean over each of `count` consecutive intervals, which conserves energy."""
        if count == 0:
            return np.zeros((0, len(self.picks)))
        bounds_s = start.timestamp() + interval_s * np.arange(count + 1)
        rows, row_starts_s = self._rows_between(bounds_s[0], bounds_s[-1])
        cuts_s = np.sort(np.concatenate([bounds_s, row_starts_s[1:]]))
        cuts_s = cuts_s[np.append(True, np.diff(cuts_s) > 0)]
        piece_rows = rows[np.searchsorted(row_starts_s[1:], cuts_s[:-1], "right")]
        firsts = np.searchsorted(cuts_s, bounds_s)
        shares = np.diff(cuts_s) / np.repeat(np.diff(bounds_s), np.diff(firsts))
        sums = np.add.reduceat(self.values[piece_rows] * shares[:, None], firsts[:-1])
        means = sums[:, self.picks] * self.scale + 0.0  # the sum turns -0.0 into 0.0
        return means if self.added is None else means + self.added.means(start, interval_s, count)

    def _rows_between(self, from_s: float, to_s: float) -> tuple[Array, Array]:
        """The rows in force, in order, and when each begins."""
        period_s, rows = self.edges_s[-1] - self.edges_s[0], len(self.values)

        def number(time_s: float, side: Literal["left", "right"]) -> int:
            cycle = (time_s - self.edges_s[0]) // period_s if self.repeats else 0
            row = np.searchsorted(self.edges_s, time_s - cycle * period_s, side) - 1
            return int(cycle * rows + row) if self.repeats else min(max(int(row), 0), rows - 1)

        cycles, in_force = np.divmod(np.arange(number(from_s, "right"), number(to_s, "left") + 1), rows)
        return in_force, self.edges_s[in_force] + cycles * period_s
