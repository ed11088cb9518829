"""Whether a step that fell back could have had safe envelopes at all.

An envelope is convex, so a house that obeys it all step has its mean injection inside it. Safe envelopes therefore
need one mean injection for each house that is safe wherever the other customers are in their ranges.
"""

import numpy as np

from doefed.arrays import Array
from doefed.audit.cases import Case
from doefed.audit.cuts import Cut, broken_cuts
from doefed.audit.findings import Evidence
from doefed.audit.houses import Houses
from doefed.audit.relief import Levers, Relief, relieve
from doefed.audit.search import TOLERANCE, Peak, Search
from doefed.grid.model import Diverged


def evidence(case: Case, houses: Houses, worst: Peak) -> Evidence:
    """`worst` is the worst point in the issued envelopes, and the source is as it was there."""
    in_comfort = _relieve(case, houses.everything(in_comfort=True), worst)
    if in_comfort.limit is None:
        return Evidence("undecided" if in_comfort.amounts is None else "safe_point")
    at_all = _relieve(case, houses.everything(in_comfort=False), worst)
    verdict, shown = ("none_in_comfort", in_comfort) if at_all.limit is None else ("none", at_all)
    return Evidence(verdict, case.feeder.probe.limits.name(shown.limit or 0), shown.excess)


def _relieve(case: Case, levers: Levers, worst: Peak) -> Relief:
    probe, houses = case.feeder.probe, case.feeder.houses

    def others_kva(peak: Peak) -> Array:
        moved_kva = peak.s_kva - levers.start_kva
        moved_kva[houses] = 0
        return moved_kva

    def broken_at(s_kva: Array) -> list[Cut]:
        search = Search(probe, case.reach.replacing(houses, s_kva[np.newaxis, houses]))
        if search.collapsed:
            raise Diverged("A point in the other customers' ranges has no solution.")
        worst = [peak for peak in search.worst.values() if peak.excess > TOLERANCE]
        cuts = [Cut(peak.limit, others_kva(peak)) for peak in [*worst, *search.broken]]
        return cuts + [alike for cut in cuts[: len(worst)] for alike in broken_cuts(probe, s_kva, cut.others_kva)]

    return relieve(probe, levers, broken_at, [Cut(worst.limit, others_kva(worst))], at_any_cost=True)
