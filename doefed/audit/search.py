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
NEAR = 2.0  # besides the highest, a peak this near to its limit is looked at again,
RIVAL = 0.5  # unless another is this much worse

ROUGHLY = 0.02  # far from a limit, the worst need only be found to this share of its distance
MOST_MOVES = 12
MOST_RESTARTED = 12
TURNS_RAD = (0.15, -0.15, 0.5, -0.5, 1.2, -1.2)
RETREATS = 5


class Peak(NamedTuple):
    limit: int
    excess: float
    s_kva: Array
    size: float  # of the limit's quantity
    reference: float  # and of the quantity that it is compared with


class Search:
    """A finished search of one feeder, at its source's present voltage.

    Attributes:
        worst: by kind of limit, the worst point solved.
        broken: the peaks that were climbed to and are beyond their limits.
    """

    def __init__(self, probe: Probe, reach: Reach) -> None:
        self._probe, self._reach = probe, reach
        self._kinds = {int(kind): np.flatnonzero(probe.limits.kind == kind) for kind in np.unique(probe.limits.kind)}
        self.worst: dict[int, Peak] = {}
        self.broken: list[Peak] = []
        self._unsolved_kva: Array | None = None
        try:
            linear = Linear(probe, reach, self._solve(reach.centre_kva))
        except Diverged:
            return
        for kind in self._kinds:
            try:
                self._follow(Leads(linear, kind, self._floor(kind)), kind)
            except Diverged:
                self._retreat(reach.centre_kva)

    @property
    def collapsed(self) -> bool:
        """Whether some point in reach has no load flow solution."""
        return self._unsolved_kva is not None

    def _floor(self, kind: int) -> float:
        excess = self.worst[kind].excess
        return excess + ROUGHLY * abs(excess)

    def _follow(self, leads: Leads, kind: int) -> None:
        peaks = []
        while lead := leads.best(self._floor(kind)):
            limit, corner_kva = lead
            point = self._climb(limit, self._solve(corner_kva))
            peaks.append(self._peak(point, limit))
            leads.learn(point)
        peaks.sort(key=lambda peak: -peak.excess)
        self.broken += [peak for peak in peaks if peak.excess > TOLERANCE]
        for peak in peaks[:MOST_RESTARTED]:
            if peak is peaks[0] or peak.excess > max(self.worst[kind].excess - RIVAL, -NEAR):
                self._restart(peak.limit, self._solve(peak.s_kva))

    def _restart(self, limit: int, point: Point) -> None:
        """A phasor that swings aside also grows, so a limit can have several peaks. Look to each side of this one."""
        gradient, tried = self._probe.gradient(point, limit), {point.s_kva.tobytes()}
        for turn in TURNS_RAD:
            corner_kva = self._reach.furthest(gradient * np.exp(1j * turn))
            if corner_kva.tobytes() not in tried:
                tried.add(corner_kva.tobytes())
                other = self._climb(limit, self._solve(corner_kva))
                if other.excess[limit] > point.excess[limit] + TOLERANCE:
                    return self._restart(limit, other)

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

    def _retreat(self, solved_kva: Array) -> None:
        """Solve as near to the last collapse as a few halvings come."""
        for _ in range(RETREATS):
            with suppress(Diverged):
                solved_kva = self._solve((solved_kva + self._unsolved_kva) / 2).s_kva

    def _solve(self, s_kva: Array) -> Point:
        try:
            point = self._probe.solve(s_kva)
        except Diverged:
            self._unsolved_kva = s_kva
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
