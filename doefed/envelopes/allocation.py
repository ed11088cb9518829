"""Who concedes what, so that the linearised limits hold."""

import numpy as np

from doefed.arrays import Array
from doefed.envelopes import covering
from doefed.envelopes.concessions import CURTAIL, END, HIGH, SEGMENT, Concessions

# In kW of PV, for a volt or a % of excess that is left; it doubles with each BREACH_SCALE of excess.
BREACH_COST, BREACH_SCALE = 1e4, 5.0
HOPELESS_COST = 30.0  # of a limit that cannot be held: houses that would barely ease it keep their PV
INEQUALITY_COST = 50.0  # `equal`: for a kW that a house keeps beyond the common share
NEGLIGIBLE_KW = 1e-5


def allocate(
    concessions: Concessions, most: Array, slopes: Array, need: Array, hopeless: Array, fairness: str
) -> Array:
    """The amounts conceded."""
    problem = concessions, most, gains(slopes), need, np.where(hopeless, HOPELESS_COST, BREACH_COST)
    amounts = directly(*problem) if fairness == "proportional" else with_cvxpy(*problem, fairness)
    return np.where(amounts < NEGLIGIBLE_KW, 0, np.where(amounts > most - NEGLIGIBLE_KW, most, amounts))


def gains(slopes: Array) -> Array:
    """(concessions, houses, cuts): the relief for each kW conceded."""
    return np.maximum(np.where(END == HIGH, 1, -1).astype(slopes.dtype)[:, None, None] * slopes[SEGMENT], 0)


def _curvature(concessions: Concessions) -> Array:
    rise = concessions.last_cost - concessions.first_cost
    return rise[:, None] / np.maximum(concessions.most, NEGLIGIBLE_KW)


def with_cvxpy(
    concessions: Concessions, most: Array, gain: Array, need: Array, breach_cost: Array, fairness: str
) -> Array:
    """The three kinds of fairness, which differ only in how curtailment is costed.

    `proportional` is the second-order form of proportional fairness, the most of sum(pv log(kept)).
    `total` takes the least curtailment in all. `equal` has every house give up the same share of its PV.
    """
    import cvxpy as cp

    amounts, breach = cp.Variable(most.shape, nonneg=True), cp.Variable(len(need), nonneg=True)
    relief = gain.reshape(-1, len(need)).T.astype(float) @ cp.vec(amounts, order="C")
    by_segment = np.eye(3)[:, SEGMENT] @ amounts
    constraints = [relief + breach >= need, amounts <= most, by_segment <= concessions.length]
    curvature = _curvature(concessions)
    cost = cp.sum(concessions.first_cost @ amounts) + breach_cost @ (breach + cp.square(breach) / (2 * BREACH_SCALE))
    if fairness != "proportional":
        curvature[CURTAIL] = 0
    if fairness == "equal":
        kept_beyond_share = cp.Variable(nonneg=True) * most[CURTAIL] - amounts[CURTAIL]
        constraints.append(kept_beyond_share >= 0)
        cost += INEQUALITY_COST * cp.sum(kept_beyond_share)
    cost += cp.sum(cp.multiply(curvature / 2, cp.square(amounts)))
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    return np.clip(amounts.value, 0, most)


def directly(concessions: Concessions, most: Array, gain: Array, need: Array, breach_cost: Array) -> Array:
    """The `proportional` problem, over only the concessions that could help."""
    useful = (most > NEGLIGIBLE_KW) & (gain.max(axis=2) > 0) & (concessions.length[SEGMENT] > NEGLIGIBLE_KW)
    kind, house = np.nonzero(useful)
    segment = house * 3 + SEGMENT[kind]
    order = np.argsort(segment, kind="stable")
    kind, house = kind[order], house[order]
    segments, group = np.unique(segment[order], return_inverse=True)

    cuts, ample = len(need), np.abs(need) + 10  # each cut's breach is one more variable, in a group of its own
    solution = covering.solve(
        covering.Covering(
            cost=np.append(concessions.first_cost[kind], breach_cost),
            curvature=np.append(_curvature(concessions)[kind, house], breach_cost / BREACH_SCALE),
            most=np.append(most[kind, house], ample),
            gain=np.hstack([gain[kind, house].T, np.eye(cuts)]),
            need=need.astype(float),
            group=np.append(group, len(segments) + np.arange(cuts)),
            length=np.append(concessions.length.T.ravel()[segments], 2 * ample),
        )
    )
    amounts = np.zeros(most.shape)
    amounts[kind, house] = solution[: len(kind)]
    return amounts
