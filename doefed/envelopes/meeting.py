"""Meeting many linear limits while solving only for those that bind, area by area in a large network."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.allocation import allocate
from doefed.envelopes.concessions import Concessions

MET = 0.005  # in volts on a 230 V base, or % of a rating
SLACK = 0.25  # an area whose binding limit has this much to spare is solved again
SWEEPS = 4
FEW_CUTS = 24
ALIKE = (0.985, 0.9, 0.7, 0.5)  # cosines: of cuts this near to parallel, the worst is tried first


class Needs(NamedTuple):
    """For each cut: the relief that it needs, and how it is had."""

    need: Array
    slopes: Array
    hopeless: Array  # it cannot be met, and is only to be eased
    binding: Array  # likely to bind, so solved for from the start


def meet(concessions: Concessions, most: Array, needs: Needs, fairness: str) -> tuple[Array, Array]:
    """The amounts conceded, and the cuts that were solved for. Cuts are added as they are broken."""
    need, slopes, hopeless, chosen = needs
    amounts, left, chosen = np.zeros(most.shape), need, chosen.copy()
    while True:
        if chosen.any():
            amounts = allocate(concessions, most, slopes[:, :, chosen], need[chosen], hopeless[chosen], fairness)
            left = need - concessions.relief(slopes, amounts)
        unmet = [left[chosen & (hopeless == kind)].max(initial=0) for kind in (True, False)]
        broken = np.flatnonzero(~chosen & (left > np.where(hopeless, *unmet) + MET))
        if not len(broken):
            return amounts, chosen
        chosen[_unlike(slopes, broken[np.argsort(-left[broken])])] = True


def _unlike(slopes: Array, ranked: Array) -> Array:
    """The ranked cuts, less each that is like one before it. The more there are, the looser the likeness."""
    vectors = slopes[0][:, ranked]
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-12)
    cosine, taken = vectors.T @ vectors, np.ones(len(ranked), bool)
    for alike in ALIKE:
        for k in np.flatnonzero(taken):
            if taken[k]:
                taken[k + 1 :] &= cosine[k, k + 1 :] <= alike
        if taken.sum() <= FEW_CUTS:
            break
    return ranked[taken]


def meet_by_area(
    concessions: Concessions, most: Array, needs: Needs, fairness: str, areas: tuple[Array, Array], start: Array
) -> tuple[Array, Array]:
    """Each area's houses meet their own limits in turn, counting on the relief that the other areas give.

    What is still broken, such as a medium-voltage rating, is then met by all houses together.
    `areas` has each house's and each cut's. An area whose `start` still suits its limits keeps it.
    """
    (house_area, cut_area), amounts, chosen = areas, np.minimum(start, most), needs.binding.copy()
    left = needs.need - concessions.relief(needs.slopes, amounts)
    solved_for = np.full(len(left), np.inf)
    for sweep in range(SWEEPS):
        for area in np.intersect1d(house_area, cut_area[cut_area >= 0]):
            houses, cuts = np.flatnonzero(house_area == area), np.flatnonzero(cut_area == area)
            part, slopes = concessions.of_houses(houses), needs.slopes[:, houses[:, None], cuts]
            before = amounts[:, houses]
            need = left[cuts] + part.relief(slopes, before)
            # The last sweep mends and no more: giving slack back could break another area's limit.
            worth_it = (left[cuts] > MET) | chosen[cuts] & (left[cuts] < -SLACK) & (sweep < SWEEPS - 1)
            if (worth_it & (np.abs(need - solved_for[cuts]) > MET)).any():
                own = Needs(need, slopes, needs.hopeless[cuts], chosen[cuts])
                amounts[:, houses], chosen[cuts] = meet(part, most[:, houses], own, fairness)
                left -= part.relief(needs.slopes[:, houses], amounts[:, houses] - before)
                solved_for[cuts] = need
    shared = np.flatnonzero((left > 2 * MET) & (~needs.hopeless | (cut_area < 0)))
    rest = Needs(left[shared], needs.slopes[:, :, shared], needs.hopeless[shared], np.zeros(len(shared), bool))
    more, used = meet(concessions.after(amounts), most - amounts, rest, fairness)
    chosen[shared[used]] = True
    return amounts + more, chosen
