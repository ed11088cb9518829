"""The worst joint point for each kind of limit. The linear model only suggests; every figure is a load flow's."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.audit.leads import Leads, Linear
from doefed.audit.reach import Reach
from doefed.envelopes.polygons import dot
from doefed.grid.model import Diverged
from doefed.grid.probing import Point, Probe

# In volts on a 230 V base, or % of a rating.
TOLERANCE = 0.001  # an excess up to this is rounding
SUMMIT = 1e-4  # a climb ends when it has less than this to gain

ROUGHLY = 0.02  # far from a limit, the worst need only be found to this share of its distance
MOST_MOVES = 12
RETREATS = 5


class Peak(NamedTuple):
    limit: int
    excess: float
    s_kva: Array
    size: float  # of the limit's quantity
    reference: float  # and of the quantity that it is compared with


class Search:
    """Attributes:
    worst: by kind of limit, the worst point solved.
    broken: every peak that was climbed to and is beyond its limit.
    collapsed: whether some point in reach has no load flow solution.
    """

    def __init__(self, probe: Probe, reach: Reach) -> None:
        self._probe, self._reach = probe, reach
        self._kinds = {int(kind): np.flatnonzero(probe.limits.kind == kind) for kind in np.unique(probe.limits.kind)}
        self.worst: dict[int, Peak] = {}
        self.broken: list[Peak] = []
        self.collapsed = False
        with suppress(Diverged):
            linear = Linear(probe, reach, self._solve(reach.centre_kva))
            for kind in self._kinds:
                self._follow(Leads(linear, kind, self._floor(kind)), kind, linear.centre)

    def _floor(self, kind: int) -> float:
        excess = self.worst[kind].excess
        return excess + ROUGHLY * abs(excess)

    def _follow(self, leads: Leads, kind: int, centre: Point) -> None:
        while lead := leads.best(self._floor(kind)):
            limit, corner_kva = lead
            try:
                peak = self._climb(limit, self._solve(corner_kva))
            except Diverged:
                self._retreat(centre.s_kva, corner_kva)
                return
            if peak.excess[limit] > TOLERANCE:
                self.broken.append(self._peak(peak, limit))
            leads.learn(peak)

    def _climb(self, limit: int, point: Point) -> Point:
        """Move to the corner that the gradient points to, or part of the way where the excess curves down."""
        for _ in range(MOST_MOVES):
            gradient = self._probe.gradient(point, limit)
            move_kva = self._reach.furthest(gradient) - point.s_kva
            promised = dot(gradient, move_kva).sum()
            if promised < SUMMIT:
                break
            moved = self._solve(point.s_kva + move_kva)
            gained = moved.excess[limit] - point.excess[limit]
            if gained < promised / 2:
                moved = self._solve(point.s_kva + move_kva * promised / (2 * (promised - gained)))
                gained = moved.excess[limit] - point.excess[limit]
            point = moved if gained > 0 else point
            if gained < SUMMIT:
                break
        return point

    def _retreat(self, solved_kva: Array, failed_kva: Array) -> None:
        """Solve as near to a collapse as a few halvings come."""
        for _ in range(RETREATS):
            middle_kva = (solved_kva + failed_kva) / 2
            try:
                solved_kva = self._solve(middle_kva).s_kva
            except Diverged:
                failed_kva = middle_kva

    def _solve(self, s_kva: Array) -> Point:
        try:
            point = self._probe.solve(s_kva)
        except Diverged:
            self.collapsed = True
            raise
        for kind, limits in self._kinds.items():
            limit = int(limits[point.excess[limits].argmax()])
            if kind not in self.worst or point.excess[limit] > self.worst[kind].excess:
                self.worst[kind] = self._peak(point, limit)
        return point

    def _peak(self, point: Point, limit: int) -> Peak:
        limits = self._probe.limits
        size, reference = np.abs(point.quantities[[limits.quantity[limit], limits.reference[limit]]])
        return Peak(limit, float(point.excess[limit]), point.s_kva, float(size), float(reference))
