"""The aggregator's side of sharing ADMM.

A controller is a generator: it yields each broadcast, is sent the summed reply, and returns the last broadcast.
"""

from collections.abc import Generator

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.planner import COST_PER_KW2, RELAXATION
from doefed.dispatch.records import CLOSE, RESPOND, Offer, Reply, Signal
from doefed.study.keys.demand import DemandResponse

Rounds = Generator[Signal, Reply, Signal]

EDGE_KW = 1e-6
PRIMAL_KW = 0.004  # the rounds stop when, for each house, the total is this near
DUAL_KW = 0.03  # and plans move this little
STALL_TOLERANCES = 10
SHORTFALL_PER_KWH = 50.0  # in $: what missing a coming step's target is taken to cost, beyond the price of energy


def paper(keys: DemandResponse, offer: Offer, setpoint_kw: float) -> Rounds:
    """The published controller, which weighs the squared tracking error against the cost of energy."""
    count, rho = offer.houses, keys.rho
    mean_kw = z = offer.start_kw / count
    theta = 0.0
    for _ in range(keys.max_rounds or 15):
        reply = yield Signal(RESPOND, rho, np.array([mean_kw - z + theta]))
        mean_kw, before = reply.ac_kw[0] / count, z
        z = (2 * setpoint_kw + rho * (theta + mean_kw)) / (2 * count + rho)
        theta += mean_kw - z
        if count * max(abs(mean_kw - z), rho * abs(z - before)) <= keys.tolerance:
            break
    return Signal(CLOSE, 0, np.zeros(1))


class Exact:
    """Holds the total inside its bounds at least cost. Keeps what it learns from step to step as a warm start."""

    def __init__(self, keys: DemandResponse, step_h: float) -> None:
        self._open_rounds = (keys.max_rounds or 60) - 1
        self._most_price = SHORTFALL_PER_KWH * step_h / COST_PER_KW2
        self.forget()

    def forget(self) -> None:
        self._price = np.zeros(0)
        self._premium = 0.0  # what the houses at a limit added to the last price
        self._moving = 1.0  # the share of the fleet's weight that was not at a limit

    def rounds(self, offer: Offer, bounds_kw: Array) -> Rounds:
        """`bounds_kw` is (2, horizon), and inside the offer for the first step.

        The closing round moves every house by one share of its room, which puts the total exactly in its bounds.
        """
        low_kw, high_kw = bounds_kw[:, 0]
        if bounds_kw.shape[1] > 1:
            total_kw = yield from self._look_ahead(offer, bounds_kw)
        elif min(high_kw - offer.low_kw, offer.high_kw - low_kw) < EDGE_KW:
            return Signal(CLOSE, 0, np.array([-1.0 if high_kw - offer.low_kw < EDGE_KW else 1.0]))
        else:
            total_kw = yield from self._one_step(offer, low_kw, high_kw)
        gap_kw = np.clip(total_kw, low_kw, high_kw) - total_kw
        room_kw = offer.high_kw - total_kw if gap_kw > 0 else total_kw - offer.low_kw
        return Signal(CLOSE, 0, np.array([np.clip(gap_kw / max(room_kw, 1e-12), -1, 1)]))

    def _one_step(self, offer: Offer, low_kw: float, high_kw: float) -> Generator[Signal, Reply, float]:
        """With each house's penalty matched to its own curvature, ADMM's proximal term vanishes and the price is left.

        The price's step is the fleet's penalty. It is fitted to the last two replies, and kept between the
        prices that are known to be too low and too high.
        """
        unlimited = (offer.free_kw - np.clip(offer.free_kw, low_kw, high_kw)) / offer.weight
        price = unlimited + self._premium * (low_kw == high_kw)
        give, total_kw, bracket = self._moving * offer.weight, offer.start_kw, [-np.inf, np.inf]
        tried: list[tuple[float, float]] = []
        for _ in range(self._open_rounds):
            total_kw = (yield Signal(RESPOND, 0, np.array([price]))).ac_kw[0]
            over_kw = total_kw - np.clip(total_kw, low_kw, high_kw)
            if tried:
                give = max((tried[-1][1] - over_kw) / (price - tried[-1][0]), give / 8)
            if abs(over_kw) <= PRIMAL_KW * offer.houses:
                break
            tried.append((price, over_kw))
            bracket[int(over_kw < 0)] = price
            price += over_kw / give
            slow = len(tried) > 2 and abs(over_kw) > abs(tried[-3][1]) / 2
            if np.isfinite(bracket).all() and (slow or not bracket[0] < price < bracket[1]):
                price = np.mean(bracket)
        self._premium, self._moving = price - unlimited, np.clip(give / offer.weight, 0.2, 1)
        return total_kw

    def _look_ahead(self, offer: Offer, bounds_kw: Array) -> Generator[Signal, Reply, float]:
        """Over-relaxed ADMM on whole trajectories, from the last step's prices."""
        low_kw, high_kw = bounds_kw
        price = np.zeros(len(low_kw))
        if len(self._price):
            price += np.append(self._price[1:], self._price[-1])[: len(price)] * np.isfinite(high_kw)
        total_kw, penalty, agreed_kw, residuals = np.array([offer.start_kw]), 0.0, None, []
        for _ in range(self._open_rounds):
            reply = yield Signal(RESPOND, penalty, price)
            total_kw = reply.ac_kw
            relaxed_kw = total_kw if agreed_kw is None else RELAXATION * total_kw + (1 - RELAXATION) * agreed_kw
            give = offer.weight / (penalty or 1)
            wanted_kw = relaxed_kw + give * price
            price = (wanted_kw - np.clip(wanted_kw, low_kw, high_kw)) / give
            price[1:] = np.clip(price[1:], -self._most_price, self._most_price)
            agreed_kw = wanted_kw - give * price
            primal = np.abs(total_kw - agreed_kw).max() / offer.houses / PRIMAL_KW
            dual = penalty * np.sqrt(reply.movement / offer.weight) / DUAL_KW
            residuals.append(max(primal, dual))
            if penalty and _settled(residuals):
                break
            penalty = _balanced(penalty, primal, dual)
        self._price = price
        return total_kw[0]


def _settled(residuals: list[float]) -> bool:
    """Within tolerance, or near it and no longer falling, which is how a coming target just out of reach shows."""
    stalled = len(residuals) > 3 and 0.9 * residuals[-4] < residuals[-1] <= STALL_TOLERANCES
    return residuals[-1] <= 1 or stalled


def _balanced(penalty: float, primal: float, dual: float) -> float:
    """Raise the penalty while the total is further from agreed than the plans are from settled, and lower it if not."""
    if not penalty:
        return 1.0
    imbalance = (primal + 0.1) / (dual + 0.1)
    return float(np.clip(penalty * np.clip(imbalance**0.5, 0.5, 4), 0.05, 1e4)) if not 0.1 < imbalance < 10 else penalty
