"""Which limits are worth a load flow: a linear model, corrected by every point solved so far."""

import numpy as np

from doefed.arrays import Array
from doefed.audit.reach import Reach
from doefed.grid.limits import CURRENT
from doefed.grid.probing import Point, Probe

HEADINGS = 12  # for a current or an unbalance, which may point any way
BEARINGS = 60 * HEADINGS
DOUBT = 1.25  # the network may give this much more than the linear model
SLACK = 0.01  # of a limit's whole swing: what may be left where the linear model sees nothing
SAG = 1.05  # a current also grows as its customers' voltage falls
TWINS = 1e-4
ENTRIES_AT_ONCE = 1_000_000


class Linear:
    """The feeder near the middle of its customers' reach."""

    def __init__(self, probe: Probe, reach: Reach, centre: Point) -> None:
        self.probe, self.reach, self.centre = probe, reach, centre
        spokes = self.drive(reach.corners_kva)
        self.radius = np.abs(spokes).max(axis=0)
        turns = np.exp(2j * np.pi * np.arange(BEARINGS) / BEARINGS)
        parts = np.stack([spokes.real, -spokes.imag], axis=-1)
        self._extent = np.zeros((len(self.radius), BEARINGS), np.float32)  # each customer's, at each bearing
        for part in parts:
            np.maximum(self._extent, part @ np.array([turns.real, turns.imag], np.float32), out=self._extent)

    def drive(self, s_kva: Array) -> Array:
        return self.probe.drive(self.centre, s_kva - self.centre.s_kva)

    def swing(self, quantities: Array, headings: Array) -> Array:
        """How far each quantity can move along each of its (headings, quantities)."""
        swing, transfer = np.zeros(headings.shape), self.probe.transfer
        batches = np.diff(transfer.indptr)[quantities].sum() // ENTRIES_AT_ONCE + 1
        for batch in np.array_split(np.arange(len(quantities)), batches):
            rows = transfer[quantities[batch]]
            size, bearing, counts = np.abs(rows.data), _bearing(rows.data), np.diff(rows.indptr)
            for number, heading in enumerate(headings[:, batch]):
                turned = (bearing - np.repeat(_bearing(heading), counts)) % BEARINGS
                rows.data = size * self._extent.take(rows.indices * BEARINGS + turned)
                swing[number, batch] = rows @ np.ones(rows.shape[1], np.float32)
        return swing


def _bearing(phasors: Array) -> Array:
    return np.rint(np.angle(phasors) * (BEARINGS / 2 / np.pi)).astype(np.int32)


class Leads:
    """A lead is a limit of one kind with a heading. Its ceiling is the most that its excess is thought to reach."""

    def __init__(self, linear: Linear, kind: int, floor: float) -> None:
        self._linear, self._turning, probe = linear, kind >= CURRENT, linear.probe
        limit = np.flatnonzero(probe.limits.kind == kind)
        if self._turning:
            most = abs(probe.transfer[probe.limits.quantity[limit]]) @ linear.radius
            size = np.abs(linear.centre.quantities[probe.limits.quantity[limit]])
            limit = limit[linear.centre.excess[limit] + (SAG - 1) * size + DOUBT * most > floor]
        turns = np.exp(2j * np.pi * np.arange(HEADINGS if self._turning else 1) / HEADINGS)
        headings = turns[:, None] * probe.heading(linear.centre, limit)
        self._swing = linear.swing(probe.limits.quantity[limit], headings).ravel()
        self._limit, self._heading = np.tile(limit, len(turns)), headings.ravel()
        self._ceiling = self._value(linear.centre) + (DOUBT + SLACK) * self._swing

    def best(self, floor: float) -> tuple[int, Array] | None:
        """Drop the leads that cannot pass the floor. Return the highest one's limit and its likely worst corner."""
        self._keep(self._ceiling > floor)
        if not len(self._limit):
            return None
        self._taken = lead = self._ceiling.argmax()
        linear, probe = self._linear, self._linear.probe
        row = probe.transfer[probe.limits.quantity[self._limit[[lead]]]].toarray()[0]
        gradient = row * np.conj(self._heading[lead]) * probe.drive(linear.centre, np.ones(len(row)))
        return int(self._limit[lead]), linear.reach.furthest(gradient)

    def learn(self, peak: Point) -> None:
        """Lower the ceilings by the peak that the last lead led to, and drop that lead and its twins."""
        probe, value = self._linear.probe, self._value(peak)
        quantities, place = np.unique(probe.limits.quantity[self._limit], return_inverse=True)
        moved = (probe.transfer[quantities] @ self._linear.drive(peak.s_kva))[place]
        left = np.maximum(self._swing - (moved * np.conj(self._heading)).real, 0)
        self._ceiling = np.minimum(self._ceiling, value + DOUBT * left + SLACK * self._swing)
        self._keep(np.abs(value - value[self._taken]) + np.abs(left - left[self._taken]) > TWINS)

    def _value(self, point: Point) -> Array:
        """A current or an unbalance is within half a turn's step of one of its headings."""
        if not self._turning:
            return point.excess[self._limit]
        quantity = point.quantities[self._linear.probe.limits.quantity[self._limit]]
        along = (quantity * np.conj(self._heading)).real * SAG / np.cos(np.pi / HEADINGS)
        return point.excess[self._limit] - np.abs(quantity) + along

    def _keep(self, kept: Array) -> None:
        self._limit, self._heading = self._limit[kept], self._heading[kept]
        self._swing, self._ceiling = self._swing[kept], self._ceiling[kept]
