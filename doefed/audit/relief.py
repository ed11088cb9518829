"""The cheapest way to bring a feeder within its limits: linear programs, each checked and relinearised in OpenDSS."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from doefed.arrays import Array
from doefed.audit.cuts import Cut, Tangent, tangents
from doefed.audit.search import TOLERANCE
from doefed.envelopes.polygons import dot
from doefed.grid.model import Diverged
from doefed.grid.probing import Probe

# How far inside the limits a program aims, in volts on a 230 V base or % of a rating.
AIM, AIM_AT_ANY_COST = 0.001, 0.3

PATIENT_ROUNDS = 10  # after these, each round aims twice as far inside
MOST_ROUNDS = 20
EXCESS_COST_KW = 1e5
SETTLED = 0.005  # share of its cost that a safe point may still have to gain
HOPELESS = 0.95  # share of a point's excess that must be beyond all help
FAINT = 1e-3  # of a limit's steepest slope; a program leaves out what is less, and the next load flow makes it good


class Levers(NamedTuple):
    """Ways to move the DOE houses from a starting point. Amounts are (levers, houses), from zero to `most`."""

    start_kva: Array  # of every customer
    houses: Array
    direction: Array
    cost: Array
    most: Array

    def pulled(self, amounts: Array) -> Array:
        s_kva = self.start_kva.copy()
        s_kva[self.houses] += self.direction @ amounts
        return s_kva


class Relief(NamedTuple):
    """Safe amounts; or else a limit that none can hold, and the least excess left; or, undecided, neither."""

    amounts: Array | None = None
    limit: int | None = None
    excess: float = np.nan


class _Unsolved(Exception):
    """A linear program gave no answer."""


def relieve(
    probe: Probe, levers: Levers, broken_at: Callable[[Array], list[Cut]], cuts: list[Cut], at_any_cost: bool = False
) -> Relief:
    """`broken_at` names limits that some injections break, and none if they are safe. `cuts` are known beforehand."""
    amounts, left, safe = np.zeros(levers.most.shape), np.inf if cuts else 0.0, Relief()
    with suppress(Diverged, _Unsolved):
        for number in range(MOST_ROUNDS):
            s_kva = levers.pulled(amounts)
            if left <= TOLERANCE:
                broken = broken_at(s_kva)
                safe, cuts = safe if broken else Relief(amounts), cuts + broken
                if not broken and (at_any_cost or not amounts.any()):
                    break
            known = tangents(probe, s_kva, cuts)
            cuts, worst = [tangent.cut for tangent in known], max(known, key=lambda tangent: tangent.excess)
            aim = AIM_AT_ANY_COST if at_any_cost else AIM * 2 ** max(number - PATIENT_ROUNDS, 0)
            better, left = _cheapest(levers, amounts, known, aim, FAINT)
            if left > 0:  # no limit is given up on until every slope is counted
                better, left = _cheapest(levers, amounts, known, aim, 0)
            if safe.amounts is amounts and (levers.cost @ (better - (1 - SETTLED) * amounts)).sum() > -TOLERANCE:
                break
            if number and safe.amounts is None and min(left, worst.excess) > max(TOLERANCE, HOPELESS * worst.excess):
                return Relief(None, worst.cut.limit, min(left, worst.excess))
            amounts = better
    return safe


def _cheapest(levers: Levers, amounts: Array, known: list[Tangent], aim: float, faint: float) -> tuple[Array, float]:
    """The amounts of least excess and then least cost, and the excess that they are expected to leave."""
    slopes = np.array([dot(levers.direction[:, None], tangent.gradient[levers.houses]).ravel() for tangent in known])
    slopes *= levers.most.ravel() > 0
    slopes[np.abs(slopes) < faint * np.abs(slopes).max(axis=1, keepdims=True, initial=0)] = 0
    at_start = np.array([tangent.excess for tangent in known]) - slopes @ amounts.ravel()
    answer = linprog(
        np.append(np.repeat(levers.cost, len(levers.houses)), EXCESS_COST_KW),
        sparse.csr_array(np.column_stack([slopes, -np.ones(len(known))])),
        -at_start - aim,
        bounds=np.column_stack([np.zeros(amounts.size + 1), np.append(levers.most, np.inf)]),
        options={"presolve": False},
    )
    if not answer.success:
        raise _Unsolved
    return answer.x[:-1].reshape(amounts.shape), float(answer.x[-1] - aim)
