"""The cheapest way to bring a feeder within its limits: linear programs, each checked and relinearised in OpenDSS."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from doefed.arrays import Array
from doefed.audit.search import TOLERANCE
from doefed.envelopes.polygons import dot
from doefed.grid.limits import CURRENT
from doefed.grid.model import Diverged
from doefed.grid.probing import Point, Probe

AIM = 0.001  # how far inside the limits a program aims, in volts on a 230 V base or % of a rating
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


class Cut(NamedTuple):
    """A limit to hold, with the other customers this far from their starting points."""

    limit: int
    others_kva: Array
    heading: complex | None = None  # set once for a current or an unbalance, which makes the cut nearly linear


class Relief(NamedTuple):
    """Safe amounts; or else the limit that none can hold, and its excess at the best; or, undecided, neither."""

    amounts: Array | None = None
    limit: int | None = None
    excess: float = np.nan


class _Row(NamedTuple):
    cut: Cut
    excess: float
    slopes: Array


def relieve(
    probe: Probe, levers: Levers, broken_at: Callable[[Array], list[Cut]], cuts: list[Cut], at_any_cost: bool = False
) -> Relief:
    """`broken_at` names limits that some injections break, and none if they are safe. `cuts` are known beforehand."""
    amounts, left, safe = np.zeros(levers.most.shape), np.inf if cuts else 0.0, Relief()
    with suppress(Diverged):
        for number in range(MOST_ROUNDS):
            s_kva = levers.pulled(amounts)
            if left <= TOLERANCE:
                broken = broken_at(s_kva)
                safe = safe if broken else Relief(amounts)
                if not broken and (at_any_cost or not amounts.any()):
                    break
                cuts = cuts + broken
            rows = _linearised(probe, levers, s_kva, cuts)
            cuts, worst = [row.cut for row in rows], max(rows, key=lambda row: row.excess)
            aim = AIM * 2 ** max(number - PATIENT_ROUNDS, 0)
            better, left = _cheapest(levers, amounts, rows, aim, FAINT)
            if left > 0:  # no limit is given up on until every slope is counted
                better, left = _cheapest(levers, amounts, rows, aim, 0)
            if safe.amounts is amounts and (levers.cost @ (better - (1 - SETTLED) * amounts)).sum() > -TOLERANCE:
                break
            if number and safe.amounts is None and min(left, worst.excess) > max(TOLERANCE, HOPELESS * worst.excess):
                return Relief(None, worst.cut.limit, worst.excess)
            amounts = better
    return safe


def _linearised(probe: Probe, levers: Levers, s_kva: Array, cuts: list[Cut]) -> list[_Row]:
    rows: dict[tuple, _Row] = {}
    point: Point | None = None
    for cut in cuts:
        if point is None or not np.array_equal(point.s_kva, s_kva + cut.others_kva):
            point = probe.solve(s_kva + cut.others_kva)
        excess = point.excess[cut.limit]
        if probe.limits.kind[cut.limit] >= CURRENT:
            cut = cut._replace(heading=cut.heading or complex(probe.heading(point, cut.limit)))
            quantity = point.quantities[probe.limits.quantity[cut.limit]]
            excess += dot(quantity, np.asarray(cut.heading)) - abs(quantity)
        if (key := (cut.limit, cut.heading, cut.others_kva.tobytes())) not in rows:
            gradient = probe.gradient(point, cut.limit, cut.heading)[levers.houses]
            rows[key] = _Row(cut, float(excess), dot(levers.direction[:, None], gradient).ravel())
    return list(rows.values())


def _cheapest(levers: Levers, amounts: Array, rows: list[_Row], aim: float, faint: float) -> tuple[Array, float]:
    """The amounts of least excess and then least cost, and the excess that they are expected to leave."""
    slopes = np.array([row.slopes for row in rows])
    slopes[np.abs(slopes) < faint * np.abs(slopes).max(axis=1, keepdims=True, initial=0)] = 0
    at_start = np.array([row.excess for row in rows]) - slopes @ amounts.ravel()
    answer = linprog(
        np.append(np.repeat(levers.cost, len(levers.houses)), EXCESS_COST_KW),
        sparse.csr_array(np.column_stack([slopes, -np.ones(len(rows))])),
        -at_start - aim,
        bounds=np.column_stack([np.zeros(amounts.size + 1), np.append(levers.most, np.inf)]),
        options={"presolve": False},
    )
    if answer.x is None:
        raise Diverged(f"The audit's linear program failed: {answer.message}")
    return answer.x[:-1].reshape(amounts.shape), float(answer.x[-1] - aim)
