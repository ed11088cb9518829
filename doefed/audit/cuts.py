"""Limits that a linear program must hold, and their slopes at a point solved in OpenDSS."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.audit.search import TOLERANCE
from doefed.envelopes.polygons import dot
from doefed.grid.limits import CURRENT
from doefed.grid.probing import Point, Probe

NEW_CUTS = 200
ALIKE = 0.9  # cosine between two limits' sensitivities
SKETCH = 24  # sensitivities are compared by this many random mixtures of them


class Cut(NamedTuple):
    """A limit to hold, with the other customers this far from their starting points."""

    limit: int
    others_kva: Array
    heading: complex | None = None  # set once for a current or an unbalance, which makes the cut nearly linear


class Tangent(NamedTuple):
    cut: Cut
    excess: float
    gradient: Array


def broken_cuts(probe: Probe, s_kva: Array, others_kva: Array) -> list[Cut]:
    """Of each group of broken limits that the same customers move in the same way, the worst."""
    excess = probe.solve(s_kva + others_kva).excess
    ranked = np.flatnonzero(excess > TOLERANCE)
    ranked = ranked[np.argsort(-excess[ranked])]
    mixtures = np.random.default_rng(0).standard_normal((len(s_kva), SKETCH), np.float32)
    sketch = probe.transfer[probe.limits.quantity[ranked]] @ mixtures
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-12)
    cuts: list[Cut] = []
    while len(ranked) and len(cuts) < NEW_CUTS:
        cuts.append(Cut(int(ranked[0]), others_kva))
        unlike = 1 + np.flatnonzero(np.abs(sketch[1:] @ np.conj(sketch[0])) < ALIKE)
        ranked, sketch = ranked[unlike], sketch[unlike]
    return cuts


def tangents(probe: Probe, s_kva: Array, cuts: list[Cut]) -> list[Tangent]:
    """One for each distinct cut. Neighbours in the list share a load flow where they can."""
    found: dict[tuple, Tangent] = {}
    point: Point | None = None
    for cut in cuts:
        if point is None or not np.array_equal(point.s_kva, s_kva + cut.others_kva):
            point = probe.solve(s_kva + cut.others_kva)
        excess = point.excess[cut.limit]
        if probe.limits.kind[cut.limit] >= CURRENT:
            cut = cut._replace(heading=cut.heading or complex(probe.heading(point, cut.limit)))
            quantity = point.quantities[probe.limits.quantity[cut.limit]]
            excess += dot(quantity, np.asarray(cut.heading)) - abs(quantity)
        if (key := (cut.limit, cut.heading, hash(cut.others_kva.tobytes()))) not in found:
            found[key] = Tangent(cut, float(excess), probe.gradient(point, cut.limit, cut.heading))
    return list(found.values())
