"""The worst that each limit can get while every customer is anywhere in its region."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.grid import FACETS, Belief
from doefed.envelopes.polygons import dot
from doefed.envelopes.regions import Regions
from doefed.grid import loadflow
from doefed.grid.limits import CURRENT, KINDS

CELLS = 400_000  # ports times cases in one batch
MOST_THREADS = 8
CLIMBS = 6
SETTLED = 0.004  # a climb ends when the gradient promises less than this
ASIDE_RAD = 0.3  # of a voltage's two starts
SECTOR_RAD = np.pi / FACETS  # a current or an unbalance has a start in every sector of this width
BETWEEN_STARTS = 1 / np.cos(SECTOR_RAD / 2) - 1  # the most by which a peak between two starts can top them
BETWEEN_FACETS = 1 / np.cos(SECTOR_RAD) - 1 + BETWEEN_STARTS
LEAST_DOUBT = 0.05
NO_FACETS = np.zeros(0, int)
TRIAL_FROM_CELLS = 4000  # a larger batch is worth a rough load flow before the exact one


class Cuts(NamedTuple):
    """Limits made linear. With the houses' ends moved in from the regions searched, the excess falls by `slopes`."""

    facet: Array
    excess: Array
    slopes: Array  # (3, houses, cuts)
    solved: Array  # False where the worst corner has no load-flow solution, so the excess is an estimate

    def take(self, which: Array) -> "Cuts":
        return Cuts(*(np.compress(which, column, axis=-1) for column in self))

    def updated(self, newer: "Cuts") -> "Cuts":
        """With a facet's newer cut in place of its older one."""
        return Cuts.joined([self.take(~np.isin(self.facet, newer.facet)), newer])

    @staticmethod
    def none(houses: int) -> "Cuts":
        return Cuts(NO_FACETS, np.zeros(0), np.zeros((3, houses, 0), np.float32), np.zeros(0, bool))

    @staticmethod
    def joined(parts: "list[Cuts]") -> "Cuts":
        return Cuts(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


class Search:
    """Searches one set of regions, starting from the load flow at their centre."""

    def __init__(self, belief: Belief, regions: Regions, houses: Array) -> None:
        self.belief, self.regions, self.houses = belief, regions, houses
        self.grid, self.limits = belief.grid, belief.grid.limits
        self.centre_kva = regions.centre[:, None]
        self.centre = belief.flow(self.centre_kva)
        self.y = belief.quantities(self.centre.current_a[:, 0])
        self.centre_excess = self.limits.excess(self.y) + belief.allowance

        # No customer's current can differ from the centre's by more than its radius.
        network = self.grid.network
        radius_va = np.abs(network.spread((np.abs(regions.direction) * regions.half).sum(axis=0)[:, None]))
        volts = np.abs(self.centre.volts)
        self.reach = self.grid.transfer_size.at((radius_va / volts)[:, 0])
        # A linear estimate's relative error grows with how far voltages are from idle.
        ports, idle = len(volts), self.grid.transfer_size.idle
        strain = np.abs(self.y[:ports] - belief.source_scale * self.grid.transfer.idle[:ports]) + self.reach[:ports]
        self.doubt = LEAST_DOUBT + 2 * float((strain / idle[:ports]).max())

    def estimates(self) -> Cuts:
        """Linear estimates of the limits that are broken, by that estimate, somewhere in the regions."""

        def broken(facets: Array) -> Cuts:
            slopes = self._centre_slopes(facets)
            excess = self._facing(facets) + self.regions.swing(slopes)
            return Cuts(facets, excess, self._of_houses(facets, slopes), np.ones(len(facets), bool)).take(excess > 0)

        return self._in_batches(broken, self._within_reach(0))

    def worst(self, also: Array = NO_FACETS, kinds: Sequence[int] = range(len(KINDS))) -> Cuts:
        """The exact worst case of every limit that might be broken, and of the facets named; of these kinds."""
        facets = np.union1d(self._within_reach(self.doubt), also)
        facets = facets[np.isin(self.limits.kind[self.grid.facets[0][facets]], kinds)]
        return self._in_batches(lambda batch: self._screened(batch, np.isin(batch, also)), facets)

    def among(self, facets: Array) -> Cuts:
        """The exact worst case of these facets alone."""
        return self._in_batches(lambda batch: self._screened(batch, np.ones(len(batch), bool)), facets)

    def _screened(self, facets: Array, wanted: Array) -> Cuts:
        """Climb the wanted facets, and those that neither a linear estimate nor a rough load flow clears."""
        slopes, limit = self._centre_slopes(facets), self.grid.facets[0][facets]
        swing = self.regions.swing(slopes)
        estimate = self._facing(facets) + swing
        size = np.abs(self.y[self.limits.quantity[limit]]) + swing
        between_facets = np.where(self.limits.kind[limit] >= CURRENT, size * BETWEEN_FACETS, 0)
        near = wanted | (estimate + self.doubt * swing + between_facets > -0.1)
        if (unsure := near & ~wanted).sum() * len(self.centre.volts) > TRIAL_FROM_CELLS:
            trial = self._trial(facets[unsure], slopes[:, :, unsure])
            near[unsure] = ~(trial + (self.doubt**2 * swing + between_facets)[unsure] < -0.2)
        return self._highest(facets[near], estimate[near]) if near.any() else Cuts.none(len(self.houses))

    def _highest(self, facets: Array, estimate: Array) -> Cuts:
        """A quantity's size can peak more than once as its angle turns, so each facet is climbed from both sides."""
        aside = np.where(self.limits.kind[self.grid.facets[0][facets]] < CURRENT, ASIDE_RAD, SECTOR_RAD / 2)
        twice = np.tile(facets, 2)
        cuts = self._climb(twice, self._centre_slopes(twice, np.append(aside, -aside)), np.tile(estimate, 2))
        first, second = np.where(cuts.solved, cuts.excess, np.inf).reshape(2, -1)
        return cuts.take(np.append(first >= second, first < second))

    def _of_houses(self, facets: Array, slopes: Array) -> Array:
        """The DOE houses' slopes. Other areas reach a current only through voltage, which is no way to hold it."""
        slopes = np.take(slopes, self.houses, axis=1)
        if not self.grid.network.whole:
            customer_area, area = self.grid.areas[0], self.grid.areas[1][facets]
            anyone = (area < 0) | (self.limits.kind[self.grid.facets[0][facets]] != CURRENT)
            slopes *= anyone | (customer_area[self.houses, None] == area)
        return slopes

    def _in_batches(self, work: Callable[[Array], Cuts], facets: Array) -> Cuts:
        """Batches are independent, so a large network's can share the cores without changing the answer."""
        size = max(CELLS // len(self.centre.volts), 1)
        batches = [facets[k : k + size] for k in range(0, len(facets), size)]
        if len(batches) < 2:
            return work(facets) if batches else Cuts.none(len(self.houses))
        with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
            return Cuts.joined(list(pool.map(work, batches)))

    def _within_reach(self, doubt: float) -> Array:
        """The facets that the triangle inequality does not clear."""
        limits, limit = self.limits, self.grid.facets[0]
        reach = (1 + doubt) * (self.reach[limits.quantity] + limits.ratio * self.reach[limits.reference]) + 0.1
        reach += (np.abs(self.y[limits.quantity]) + reach) * BETWEEN_FACETS * (limits.kind >= CURRENT)
        facets = np.flatnonzero((self.centre_excess + reach > 0)[limit])
        return facets[self._facing(facets) + reach[limit[facets]] > 0]

    def _facing(self, facets: Array) -> Array:
        """The centre's excess, measured along each facet's direction."""
        limit, turn = (column[facets] for column in self.grid.facets)
        return self.centre_excess[limit] - np.abs(self.y[self.limits.quantity[limit]]) * (1 - turn.real)

    def _columns(self, limit: Array) -> list[Array]:
        """How each limit's quantity follows the port currents and, if any limit has one, its reference."""
        rows = [self.limits.quantity, self.limits.reference][: 1 + self.limits.ratio[limit].any()]
        return [self.grid.transfer.columns(row[limit]) for row in rows]

    def _weights(self, limit: Array, columns: list[Array], y: list[Array]) -> Array:
        """Weights on the port currents whose real sum is the change in each limit's excess."""
        factors = (self.limits.sign[limit], -self.limits.ratio[limit])
        terms = [
            column * (factor * np.exp(-1j * np.angle(value))).astype(column.dtype)
            for column, value, factor in zip(columns, y, factors, strict=False)
        ]
        return sum(terms[1:], terms[0])

    def _centre_slopes(self, facets: Array, aside_rad: Array | float = 0.0) -> Array:
        limit, turn = self.grid.facets[0][facets], self.grid.facets[1][facets] * np.exp(1j * aside_rad)
        y = [np.exp(1j * np.angle(self.y[self.limits.quantity[limit]])) * turn, self.y[self.limits.reference[limit]]]
        weights = self._weights(limit, self._columns(limit), y)
        return self.regions.slopes(loadflow.gradient(self.grid.network, self.centre, weights, iterations=0))

    def _excess(self, limit: Array, columns: list[Array], current_a: Array) -> tuple[Array, list[Array]]:
        """Each case's excess on its own limit, and the quantities behind it."""
        limits = self.limits
        y = [
            self.belief.source_scale * self.grid.transfer.idle[row[limit]] + (column * current_a).sum(axis=0)
            for row, column in zip((limits.quantity, limits.reference), columns, strict=False)
        ]
        size = np.abs(y[0]) * (1 + BETWEEN_STARTS * (limits.kind[limit] >= CURRENT))
        return limits.sign[limit] * size - limits.ratio[limit] * np.abs(y[-1]) - self.belief.bound[limit], y

    def _trial(self, facets: Array, slopes: Array) -> Array:
        """The excess at the corners that the slopes pick, after two iterations. Its error is of second order."""
        network, limit, offsets = self.grid.network, self.grid.facets[0][facets], self.regions.corners(slopes)
        s_va = network.spread(self.centre_kva.astype(offsets.dtype) + offsets)
        current_a = loadflow.rough_currents(network, s_va, self.belief.source_scale * network.idle_v, self.centre.volts)
        return self._excess(limit, self._columns(limit), current_a)[0]

    def _climb(self, facets: Array, slopes: Array, estimate: Array) -> Cuts:
        """Solve the corner that the slopes pick, take the slopes there, and repeat until they pick it again.

        What the slopes still promise is added to the result, which covers a worst point along an edge.
        """
        regions = self.regions
        cuts = Cuts(facets, estimate.copy(), self._of_houses(facets, slopes), np.zeros(len(facets), bool))
        active, start, climbed = np.arange(len(facets)), self.centre.volts, np.full(len(facets), -np.inf)
        for _ in range(CLIMBS):
            limit, offsets = self.grid.facets[0][facets[active]], regions.corners(slopes)
            flow = self.belief.flow(self.centre_kva.astype(offsets.dtype) + offsets, 4e-6, start)
            columns = self._columns(limit)
            excess, y = self._excess(limit, columns, flow.current_a)
            gradient = loadflow.gradient(self.grid.network, flow, self._weights(limit, columns, y))
            slopes = regions.slopes(gradient)
            promised = regions.swing(slopes) - dot(gradient, offsets).sum(axis=0)

            rising = flow.solved & (excess > climbed[active])
            cuts.solved[active] = flow.solved
            cuts.excess[active[rising]] = (excess + promised)[rising]
            cuts.slopes[:, :, active[rising]] = self._of_houses(facets[active], slopes)[:, :, rising]
            climbed[active] = excess
            # A limit with room to spare need not be known exactly.
            again = rising & (promised > SETTLED) & (excess + 4 * promised > -0.3)
            if not again.any():
                break
            active, slopes, start = active[again], slopes[:, :, again], flow.volts[:, again]
        return cuts
