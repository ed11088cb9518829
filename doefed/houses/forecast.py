"""A range for the coming step, from the past alone."""

import numpy as np

from doefed.arrays import Array

MEMORY_S = 900.0
MISS_SHARE = 0.5


class Forecast:
    """The last step's range, widened on each side by a margin that grows with a miss and then fades."""

    def __init__(self, first_kw: Array, first_margin_kw: Array, step_s: int) -> None:
        self._seen_kw = np.array([first_kw, first_kw])
        self._margin_kw = np.array([first_margin_kw, first_margin_kw])
        self._least_kw = first_margin_kw / 10
        self._fade = np.exp(-step_s / MEMORY_S)

    def range_kw(self) -> Array:
        """(2, customers): the least and the most."""
        return self._seen_kw + self._margin_kw * [[-1], [1]]

    def learn(self, samples_kw: Array) -> None:
        seen_kw = np.array([samples_kw.min(axis=0), samples_kw.max(axis=0)])
        miss_kw = np.maximum((seen_kw - self.range_kw()) * [[-1], [1]], 0)
        self._margin_kw = np.maximum(self._fade * self._margin_kw + MISS_SHARE * miss_kw, self._least_kw)
        self._seen_kw = seen_kw
