"""How a house stays in its envelope.

It has three controls, each moving its injection along a line: cooling, curtailing PV, and inverter Q.
The points from which two of them can reach a polygon form another polygon, so the range left to the
third is an exact interval.
"""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import AXES, FAR_KVA, Polygons, dot

ROUNDING_KVA = 1e-9
Interval = tuple[Array, Array]


class Moment(NamedTuple):
    """Arrays over houses, with any leading axes."""

    free_kva: Array  # the injection with no cooling, no curtailment and no offered Q
    pv_kw: Array
    reactive_kvar: Array


class Steering:
    def __init__(self, envelopes: Polygons, pv_q_per_p: float, ac_q_per_p: float, rated_kw: Array) -> None:
        directions = (-1 - 1j * ac_q_per_p, -1 - 1j * pv_q_per_p, 1j)
        across = {1j * d / abs(d) * sign for d in directions for sign in (1, -1)} | set(AXES)
        normals = np.tile(sorted(across, key=np.angle), (len(envelopes), 1))
        bounds = np.column_stack([np.minimum(envelopes.support(normal), FAR_KVA) for normal in normals.T])
        self._faces = envelopes & Polygons(normals, bounds)
        self._cool, self._curtail, self._react = (dot(self._faces.normal, np.asarray(d)) for d in directions)
        self._cooling_help = np.maximum(-self._cool, 0) * rated_kw[:, None]
        self._rated_kw = rated_kw

    def _room(self, moment: Moment) -> tuple[Array, Array, Array]:
        """The room at each face, and what curtailing and Q could add. An envelope out of reach is widened."""
        room = self._faces.bound - dot(self._faces.normal, moment.free_kva[..., None])
        by_pv = np.maximum(-self._curtail, 0) * moment.pv_kw[..., None]
        by_q = np.abs(self._react) * moment.reactive_kvar[..., None]
        short = np.minimum((room + by_pv + by_q + self._cooling_help).min(axis=-1, keepdims=True), 0)
        return room - short + ROUNDING_KVA, by_pv, by_q

    def cooling_range(self, outlook: Moment) -> Interval:
        """The constant powers with which a house can obey at every one of (moments, houses)."""
        room, by_pv, by_q = self._room(outlook)
        low, high = _span(self._cool, room + by_pv + by_q, 0, self._rated_kw)
        low, high = low.max(axis=0), high.min(axis=0)
        middle = (low + high) / 2
        return np.minimum(low, middle), np.maximum(high, middle)

    def least_unspilled(self, outlook: Moment, ac_kw: Array) -> Array:
        """How far cooling can fall from `ac_kw` with no more PV curtailed at any moment."""
        room, _, by_q = self._room(outlook)
        curtailed_kw, _ = _span(self._curtail, room + by_q - self._cool * ac_kw[:, None], 0, outlook.pv_kw)
        by_pv = np.maximum(-self._curtail, 0) * curtailed_kw[..., None]
        return _span(self._cool, room + by_pv + by_q, 0, ac_kw)[0].max(axis=0)

    def settle(self, moment: Moment, ac_kw: Array) -> tuple[Array, Array, Array]:
        """Cooling, curtailment and offered Q: cooling as dispatched if it can be, then the least curtailment."""
        room, by_pv, by_q = self._room(moment)
        ac_kw = np.clip(ac_kw, *_span(self._cool, room + by_pv + by_q, 0, self._rated_kw))
        room = room - self._cool * ac_kw[..., None] + ROUNDING_KVA
        curtailed_kw, _ = _span(self._curtail, room + by_q, 0, moment.pv_kw)
        room = room - self._curtail * curtailed_kw[..., None] + ROUNDING_KVA
        q_kvar = np.clip(0, *_span(self._react, room, -moment.reactive_kvar, moment.reactive_kvar))
        return ac_kw, curtailed_kw, q_kvar


def _span(rate: Array, room: Array, least: Array | float, most: Array) -> Interval:
    """The t in [least, most] with rate t <= room at every face."""
    ratio = room / np.where(np.abs(rate) > 1e-7, rate, 1)
    low = np.where(rate < -1e-7, ratio, -np.inf).max(axis=-1)
    high = np.where(rate > 1e-7, ratio, np.inf).min(axis=-1)
    return np.clip(low, least, most), np.clip(high, least, most)
