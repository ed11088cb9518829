"""The PV that one controller with full knowledge would have had to curtail."""

import numpy as np

from doefed.arrays import Array
from doefed.audit.cases import Case
from doefed.audit.houses import Houses
from doefed.audit.relief import Cut, relieve
from doefed.audit.search import TOLERANCE
from doefed.grid.probing import Probe

NEW_CUTS = 200
ALIKE = 0.9
SKETCH = 24


def least_curtailment_kw(case: Case, houses: Houses) -> float | None:
    """None where no setting of the inverters was found that holds every limit."""
    probe, levers = case.feeder.probe, houses.inverters()
    probe.set_source(float(case.source_pu.mean()) if len(case.source_pu) else None)
    unmoved_kva = np.zeros_like(levers.start_kva)

    def broken_at(s_kva: Array) -> list[Cut]:
        excess = probe.solve(s_kva).excess
        broken = np.flatnonzero(excess > TOLERANCE)
        return [Cut(limit, unmoved_kva) for limit in _unlike(probe, broken[np.argsort(-excess[broken])])]

    amounts = relieve(probe, levers, broken_at, []).amounts
    return None if amounts is None else float(amounts[0].sum() + houses.over_limit_kw.sum())


def _unlike(probe: Probe, ranked: Array) -> list[int]:
    """The first of each group of limits that the same customers move in the same way."""
    if not len(ranked):
        return []
    mixtures = np.random.default_rng(0).standard_normal((probe.transfer.shape[1], SKETCH), np.float32)
    sketch = probe.transfer[probe.limits.quantity[ranked]] @ mixtures
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-12)
    taken: list[int] = []
    while len(ranked) and len(taken) < NEW_CUTS:
        taken.append(int(ranked[0]))
        unlike = 1 + np.flatnonzero(np.abs(sketch[1:] @ np.conj(sketch[0])) < ALIKE)
        ranked, sketch = ranked[unlike], sketch[unlike]
    return taken
