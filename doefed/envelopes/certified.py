"""Envelopes that hold when every house uses them at once.

Allocate on linearised limits, solve each limit's worst corner in exact AC, linearise there, and repeat.
"""

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.allocation import allocate
from doefed.envelopes.concessions import CURTAIL, OVERCOOL, Concessions
from doefed.envelopes.grid import Belief
from doefed.envelopes.issued import Issued, jain_index
from doefed.envelopes.search import Cuts, Search

# In volts on a 230 V base, or % of a rating.
CLEARANCE = 0.002  # the exact check must pass by this much, which covers single precision
AIM = 0.02  # the allocation aims this far inside a limit
WASTE = 0.1  # an answer that gives up PV and stops further inside than this is refined

MAX_PASSES = 14
REFINING_PASSES = 3
HOPELESS_PASSES = 3
ALIKE = 0.985  # of two cuts whose slopes are this near to parallel, the worse is tried first


def certify(belief: Belief, concessions: Concessions, fairness: str = "proportional") -> Issued:
    """The envelopes of least cost that pass the exact check or, failing that, the least harmful."""
    most = concessions.most.copy()
    preferred = concessions.to_preferred()
    at_preferred = Search(belief, concessions.regions(preferred), concessions.houses).worst()
    if not len(concessions.houses):
        return _issue(belief, concessions, preferred, at_preferred)
    safe_as_preferred = _worst(at_preferred) <= -AIM
    if safe_as_preferred:
        most[CURTAIL:] = 0

    passes = _Passes(belief, concessions, fairness)
    passes.learn(at_preferred, preferred)
    amounts, found = passes.run(most)
    if _worst(found) > -CLEARANCE:
        if _worst(at_preferred) <= -CLEARANCE:
            amounts, found = preferred, at_preferred
        elif amounts[OVERCOOL].any():  # nobody is made to cool for a certificate that is not to be had
            most[OVERCOOL] = 0
            amounts, found = passes.run(most)
    return _issue(belief, concessions, amounts, found)


def _worst(cuts: Cuts) -> float:
    return float(np.where(cuts.solved, cuts.excess, np.inf).max(initial=-np.inf))


def _issue(belief: Belief, concessions: Concessions, amounts: Array, found: Cuts) -> Issued:
    worst, pv_kw = _worst(found), concessions.most[CURTAIL]
    issued = Issued(
        concessions.regions(amounts).polygons(concessions.houses),
        "certified" if worst <= -CLEARANCE else "fallback",
        jain=jain_index(1 - amounts[CURTAIL, pv_kw > 0] / pv_kw[pv_kw > 0]),
    )
    if worst <= -CLEARANCE and not (amounts.any() and len(found.facet)):
        return issued
    nearest = found.excess.argmax()
    limit = belief.grid.facets[0][found.facet[nearest]]
    return issued._replace(binding=belief.grid.limits.name(limit), excess=float(found.excess[nearest]))


class _Passes:
    """Holds each facet's latest cut, stated for the widest envelopes, and the cuts that the allocation needs."""

    def __init__(self, belief: Belief, concessions: Concessions, fairness: str) -> None:
        self.belief, self.concessions, self.fairness = belief, concessions, fairness
        self.cuts = Search(belief, concessions.widest, concessions.houses).estimates()
        self.working = np.zeros(0, int)
        self.aim = np.full(len(belief.grid.facets[0]), AIM)

    def learn(self, found: Cuts, amounts: Array) -> None:
        restated = found._replace(excess=found.excess + self.concessions.relief(found.slopes, amounts))
        self.cuts = Cuts.joined([self.cuts.take(~np.isin(self.cuts.facet, found.facet)), restated])

    def run(self, most: Array) -> tuple[Array, Cuts]:
        best: tuple[Array, Cuts] | None = None
        for number in range(1, MAX_PASSES + 1):
            amounts, left = self._allocate(most)
            found = Search(self.belief, self.concessions.regions(amounts), self.concessions.houses).worst(self.working)
            self.learn(found, amounts)
            worst = _worst(found)
            if best is None or worst <= max(_worst(best[1]), -CLEARANCE):
                best = amounts, found
            if worst <= -CLEARANCE:
                held = found.excess[np.isin(found.facet, self.working)]
                if number >= REFINING_PASSES or not amounts[CURTAIL:].any() or held.min(initial=0) > -WASTE:
                    break
            elif left > AIM and (number >= HOPELESS_PASSES or worst - left < 0.1 * left):
                break
            elif number > 1:  # a limit that keeps slipping past is aimed further inside
                self.aim[found.facet[~found.solved | (found.excess > -CLEARANCE)]] *= 2
        assert best is not None
        return best

    def _allocate(self, most: Array) -> tuple[Array, float]:
        """Amounts that meet every cut if any do, adding cuts as they are broken; and the worst need left."""
        cuts = self.cuts
        need = cuts.excess + self.aim[cuts.facet]
        chosen = np.isin(cuts.facet, self.working)
        amounts, left, solved = np.zeros(most.shape), need, not chosen.any()
        while True:
            if not solved:
                amounts, _ = allocate(self.concessions, most, cuts.slopes[:, :, chosen], need[chosen], self.fairness)
                left = need - self.concessions.relief(cuts.slopes, amounts)
            tolerated = max(left[chosen].max(initial=0), 0) + AIM / 4
            broken = np.flatnonzero(~chosen & (left > tolerated))
            if not len(broken):
                self.working = cuts.facet[chosen & (left > -AIM)]
                return amounts, float(left.max(initial=0))
            chosen[_unlike(cuts.slopes, broken[np.argsort(-left[broken])])] = True
            solved = False


def _unlike(slopes: Array, ranked: Array) -> Array:
    """The ranked cuts, less each that is nearly parallel to one taken before it."""
    vectors = slopes[0][:, ranked]
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-12)
    alike = vectors.T @ vectors > ALIKE
    taken = np.ones(len(ranked), bool)
    for k in range(len(ranked)):
        if taken[k]:
            taken[k + 1 :] &= ~alike[k, k + 1 :]
    return ranked[taken]
