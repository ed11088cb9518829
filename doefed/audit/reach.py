"""Where each customer may be in the P-Q plane, as the corners of a convex polygon."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import Polygons, dot

SWELL_KVA = 1e-7  # gives a point or a segment an inside, whatever rounding did to its faces
PARALLEL = 1e-8


@dataclass(frozen=True)
class Reach:
    corners_kva: Array  # (corners, customers); a customer with fewer corners repeats one

    @classmethod
    def boxes(cls, low_kva: Array, high_kva: Array) -> Self:
        mixed = [low_kva.real + 1j * high_kva.imag, high_kva.real + 1j * low_kva.imag]
        return cls(np.array([low_kva, high_kva, *mixed]))

    def replacing(self, customers: Array, corners_kva: Array) -> Self:
        count = max(len(self.corners_kva), len(corners_kva))
        merged = self.corners_kva[np.arange(count) % len(self.corners_kva)]
        merged[:, customers] = corners_kva[np.arange(count) % len(corners_kva)]
        return type(self)(merged)

    @property
    def centre_kva(self) -> Array:
        return self.corners_kva.mean(axis=0)

    def furthest(self, gradient: Array) -> Array:
        """Each customer's corner that lies furthest along its gradient."""
        return self.corners_kva[dot(self.corners_kva, gradient).argmax(axis=0), np.arange(len(gradient))]


def corners(polygons: Polygons) -> Array:
    """(faces, houses): where each face ends. An empty or open polygon's corners are not all finite."""
    normal, bound = polygons.normal, polygons.bound + SWELL_KVA
    # Face i is the line (bound + j t) normal, and face k allows `rate t <= room` of it.
    turn = normal[:, None, :] * np.conj(normal[:, :, None])
    rate, room = turn.imag, bound[:, None, :] - bound[:, :, None] * turn.real
    crossing = np.abs(rate) > PARALLEL
    meeting = room / np.where(crossing, rate, 1)
    start = np.where(crossing & (rate < 0), meeting, -np.inf).max(axis=2)
    end = np.where(crossing & (rate > 0), meeting, np.inf).min(axis=2)
    edge = (normal != 0) & (start <= end) & (crossing | (room > -SWELL_KVA / 2)).all(axis=2)
    ends = np.where(edge, (bound + 1j * np.where(np.isfinite(end), end, np.nan)) * normal, np.nan)
    return np.where(edge, ends, ends[np.arange(len(ends)), edge.argmax(axis=1), None]).T
