"""Where customers may be, in the form that the certified search and allocation work on."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import PARALLEL, Polygons, dot

PV, COOLING, REACTIVE = range(3)


class Ranges(NamedTuple):
    """What every customer reports before a step: the paper's box, with no curtailment of a DOE house in it."""

    p_min_kw: Array
    p_max_kw: Array
    q_min_kvar: Array
    q_max_kvar: Array

    @property
    def low(self) -> Array:
        return self.p_min_kw + 1j * self.q_min_kvar

    @property
    def high(self) -> Array:
        return self.p_max_kw + 1j * self.q_max_kvar


class Preferences(NamedTuple):
    """What a DOE house adds for `certified`, all at its preferred cooling.

    Curtailing moves it along (1, pv_q_per_p), which leaves `rest = Q - pv_q_per_p P` as it is.
    """

    p_low_kw: Array
    p_high_kw: Array
    dark_low_kw: Array  # P with all PV curtailed
    dark_high_kw: Array
    rest_low_kvar: Array
    rest_high_kvar: Array
    pv_q_per_p: Array
    ac_q_per_p: Array
    ac_less_kw: Array  # down to no cooling
    ac_more_kw: Array  # up to its rating
    ac_more_in_comfort_kw: Array
    reactive_kvar: Array


@dataclass(frozen=True)
class Regions:
    """For each customer, the sum of three segments `t direction`, low <= t <= high. Arrays are (3, customers).

    The most of a linear function over such a region is linear in the segments' ends.
    """

    direction: Array
    low: Array
    high: Array

    @classmethod
    def boxes(cls, ranges: Ranges) -> Self:
        none = np.zeros_like(ranges.p_min_kw)
        low, high = [ranges.p_min_kw, none, ranges.q_min_kvar], [ranges.p_max_kw, none, ranges.q_max_kvar]
        return cls(np.array([1, 1, 1j])[:, None] + none, np.array(low), np.array(high))

    def with_ends(self, customers: Array, low: Array, high: Array) -> Self:
        changed = replace(self, low=self.low.copy(), high=self.high.copy())
        changed.low[:, customers], changed.high[:, customers] = low, high
        return changed

    @property
    def centre(self) -> Array:
        return (self.direction * (self.low + self.high) / 2).sum(axis=0)

    @property
    def half(self) -> Array:
        return (self.high - self.low) / 2

    def slopes(self, gradient: Array) -> Array:
        """(3, customers, cases): (customers, cases) gradients along each segment."""
        slopes = np.empty((3, *gradient.shape), gradient.real.dtype)
        slopes[REACTIVE] = gradient.imag
        for segment in (PV, COOLING):  # each goes 1 along P
            np.multiply(slopes[REACTIVE], self.direction[segment, :, None].imag.astype(slopes.dtype), slopes[segment])
            slopes[segment] += gradient.real
        return slopes

    def swing(self, slopes: Array) -> Array:
        """For each case, how far the worst corner is above the centre."""
        return self.half.ravel().astype(slopes.dtype) @ np.abs(slopes).reshape(-1, slopes.shape[-1])

    def corners(self, slopes: Array) -> Array:
        """(customers, cases): each case's worst corner, less the centre."""
        reach = (self.direction * self.half).astype(np.result_type(slopes, np.complex64))
        signs = np.sign(slopes)
        return reach[0, :, None] * signs[0] + reach[1, :, None] * signs[1] + reach[2, :, None] * signs[2]

    def polygons(self, customers: Array) -> Polygons:
        """The same regions as half-planes: two along each segment, and the limits on P and Q."""
        direction = self.direction[:, customers]
        across = np.vstack([-1j * direction / np.abs(direction), np.full(len(customers), -1j)])
        for k in range(1, len(across)):
            across[k] *= (np.abs((across[:k] * np.conj(across[k])).imag) > PARALLEL).all(axis=0, where=across[:k] != 0)
        normal = np.vstack([across, -across]).T
        slopes = dot(direction[:, :, None], normal)
        ends = np.where(slopes > 0, self.high[:, customers, None], self.low[:, customers, None])
        return Polygons(normal, (slopes * ends).sum(axis=0))
