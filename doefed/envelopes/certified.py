"""Envelopes that hold when every house uses them at once.

Allocate on linearised limits, solve each limit's worst corner in exact AC, linearise there, and repeat.
What then still fails is met by shrinking alone, which cannot undo a check that has passed.
"""

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.concessions import CURTAIL, OVERCOOL, Concessions
from doefed.envelopes.grid import Belief
from doefed.envelopes.issued import Issued, jain_index
from doefed.envelopes.meeting import Needs, meet, meet_by_area
from doefed.envelopes.search import Cuts, Search
from doefed.grid.limits import CURRENT, UNBALANCE, V_MAX, V_MIN

# In volts on a 230 V base, or % of a rating.
CLEARANCE = 0.03  # the exact check must pass by this much, for single precision and a peak beside the one found
AIM = 0.05  # the allocation aims this far inside a limit
WASTE = 0.13  # an answer that gives up PV and stops further inside than this is refined
NEAR_MISS = 0.1  # one that fails by less is shrunk, and not allocated again
FAR_MISS = 3.0  # a current that fails by more has turned from where its cut faced
COLLAPSE = 5.0  # asked of a limit whose worst corner has no load-flow solution

PASSES, SHRINKINGS = 5, 10
VOLTAGES, RATINGS = (V_MAX, V_MIN), (CURRENT, UNBALANCE)


def certify(belief: Belief, concessions: Concessions, fairness: str = "proportional") -> Issued:
    """The envelopes of least cost that pass the exact check or, failing that, the least harmful."""
    most, preferred = concessions.most.copy(), concessions.to_preferred()
    at_preferred = Search(belief, concessions.regions(preferred), concessions.houses).worst()
    if not len(concessions.houses):
        return _issue(belief, concessions, preferred, at_preferred)
    if _worst(at_preferred) <= -AIM:
        most[CURTAIL:] = 0

    passes = _Passes(belief, concessions, fairness, at_preferred)
    # A limit is beyond help if it would stay broken with twice the relief that the slopes promise.
    promised = concessions.relief(at_preferred.slopes, np.maximum(most - preferred, 0))
    passes.give_up(at_preferred.facet[at_preferred.excess > 2 * promised + AIM])
    amounts, found = passes.run(most, stop_if_broken=True)
    if passes.broken(found).any():
        for share in () if passes.hopeless.any() else np.linspace(0, 1, 11):  # a plain way out that the passes missed
            narrow = concessions.to_preferred(share)
            if _worst(there := Search(belief, concessions.regions(narrow), concessions.houses).worst()) <= -CLEARANCE:
                return _issue(belief, concessions, narrow, there)
        passes.give_up(found.facet[passes.broken(found)])
        amounts, found = passes.run(most, stop_if_broken=False)
    return _issue(belief, concessions, amounts, found)


def _worst(cuts: Cuts, which: Array | slice = slice(None)) -> float:
    return float(np.where(cuts.solved, cuts.excess, np.inf)[which].max(initial=-np.inf))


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
    """Holds each facet's latest cut, stated for the widest envelopes, and the facets that bind."""

    def __init__(self, belief: Belief, concessions: Concessions, fairness: str, at_preferred: Cuts) -> None:
        self.belief, self.concessions, self.fairness = belief, concessions, fairness
        self.limit, self.binding = belief.grid.facets[0], np.zeros(0, int)
        self.hopeless, self.allocated = np.zeros(len(self.limit), bool), np.zeros(concessions.most.shape)
        self.whole, preferred = belief.grid.network.whole, concessions.to_preferred()
        rough = Search(belief, concessions.widest, concessions.houses).estimates()
        # A limit that the preferred injections clear needs no more than a return to them, whatever the estimate.
        enough = concessions.relief(rough.slopes, preferred) - AIM
        self.cuts = rough._replace(excess=np.minimum(rough.excess, enough))
        self.learn(at_preferred, preferred)

    def learn(self, found: Cuts, amounts: Array) -> None:
        restated = found._replace(excess=found.excess + self.concessions.relief(found.slopes, amounts))
        # A current can point anywhere, so where one is far out, its earlier cuts faced another way and are kept.
        replaced = np.isin(self.belief.grid.limits.kind[self.limit[found.facet]], VOLTAGES) | (found.excess < FAR_MISS)
        self.cuts = Cuts.joined([self.cuts.take(~np.isin(self.cuts.facet, found.facet[replaced])), restated])

    def give_up(self, facets: Array) -> None:
        self.hopeless |= np.isin(self.limit, self.limit[facets])

    def broken(self, found: Cuts) -> Array:
        """Which of these cuts fail the exact check, of those that are not given up."""
        return (~found.solved | (found.excess > -CLEARANCE)) & ~self.hopeless[found.facet]

    def run(self, most: Array, stop_if_broken: bool) -> tuple[Array, Cuts]:
        if self.hopeless.any():
            most[OVERCOOL] = 0  # nobody is made to cool for a certificate that is not to be had
        for number in range(1, PASSES + 1):
            need = self.cuts.excess + AIM
            self.allocated, chosen = self._meet(self.concessions, most, self.cuts, need, self.allocated)
            left = self.cuts.excess - self.concessions.relief(self.cuts.slopes, self.allocated)
            self.binding = self.cuts.facet[chosen & (left > -2 * AIM)]
            unmet = bool((left[~self.hopeless[self.cuts.facet]] > NEAR_MISS).any())
            last = number == PASSES or (number > 1 and unmet)
            if checked := self._checked(most, last, stop_if_broken):
                return checked
        raise AssertionError("the last pass always has an answer")

    def _checked(self, most: Array, last: bool, stop_if_broken: bool) -> tuple[Array, Cuts] | None:
        """The allocation, checked and shrunk; or None, with its cuts learnt, where another pass should do better.

        In a large network a pass costs more than it saves, unless shrinking fails. The ratings go first there,
        since they are few and the likelier to fail.
        """
        amounts, checked, whole = self.allocated, Cuts.none(len(self.concessions.houses)), self.whole
        for kinds in [RATINGS + VOLTAGES] if whole else [RATINGS, VOLTAGES]:
            searched, found = amounts, self._search(amounts).worst(self.binding, kinds)
            good = last or not whole or self._tight(amounts, found)
            if good:
                amounts, checked = self._shrunk(most, amounts, Cuts.joined([checked, found]))
                good = not (self.broken(checked).any() or (whole and (amounts - searched)[OVERCOOL].any()))
            if not (good or last):
                self.learn(found, searched)
                return None
            if stop_if_broken and self.broken(checked).any():
                break
        return amounts, checked

    def _tight(self, amounts: Array, found: Cuts) -> bool:
        spare = -found.excess[np.isin(found.facet, self.binding)].min(initial=0) * amounts[CURTAIL:].any()
        return _worst(found, ~self.hopeless[found.facet]) < NEAR_MISS and spare < WASTE

    def _shrunk(self, most: Array, amounts: Array, found: Cuts) -> tuple[Array, Cuts]:
        for number in range(SHRINKINGS):
            broken = found.take(self.broken(found))
            if not len(broken.facet):
                break
            aim = CLEARANCE + (AIM - CLEARANCE) * 2**number
            need = np.where(broken.solved, broken.excess, np.maximum(broken.excess, COLLAPSE)) + aim
            more, _ = self._meet(self.concessions.after(amounts), most - amounts, broken, need, np.zeros(most.shape))
            if not more.any():
                break
            amounts = amounts + more
            found = found.updated(self._search(amounts).among(broken.facet))
        return amounts, found

    def _search(self, amounts: Array) -> Search:
        return Search(self.belief, self.concessions.regions(amounts), self.concessions.houses)

    def _meet(
        self, concessions: Concessions, most: Array, cuts: Cuts, need: Array, start: Array
    ) -> tuple[Array, Array]:
        grid = self.belief.grid
        needs = Needs(need, cuts.slopes, self.hopeless[cuts.facet], np.isin(cuts.facet, self.binding))
        if self.whole:
            return meet(concessions, most, needs, self.fairness)
        areas = grid.areas[0][concessions.houses], grid.areas[1][cuts.facet]
        return meet_by_area(concessions, most, needs, self.fairness, areas, start)
