"""The aggregator's half of the sharing ADMM. It sees sums over all clusters and nothing else.

A controller is a generator: it yields each broadcast, is sent the summed reply, and returns the last broadcast.
"""

from collections.abc import Callable, Generator

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.planner import COST_PER_KW2, RELAXATION
from doefed.dispatch.records import CAUSES, CLOSE, RESPOND, THERMOSTAT, Offer, Outcome, Reply, Signal
from doefed.dispatch.schedule import Targets
from doefed.study.keys import Study
from doefed.study.keys.demand import DemandResponse

Rounds = Generator[Signal, Reply, Signal]

EDGE_KW = 1e-6
PRIMAL_KW = 0.004  # the rounds stop when, for each house, the total is this near
DUAL_KW = 0.03  # and plans move this little
SHORTFALL_PER_KWH = 20.0  # in $: what missing a coming step's target is taken to cost, beyond the price of energy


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
    """Holds the total inside its bounds at least cost. Keeps its prices from step to step as a warm start."""

    def __init__(self, keys: DemandResponse, step_h: float) -> None:
        self._max_rounds = keys.max_rounds or 60
        self._most_price = SHORTFALL_PER_KWH * step_h / COST_PER_KW2
        self.forget()

    def forget(self) -> None:
        self._price = np.zeros(0)

    def rounds(self, offer: Offer, bounds_kw: Array) -> Rounds:
        """`bounds_kw` is (2, horizon), and inside the offer for the first step."""
        low_kw, high_kw = bounds_kw
        if len(low_kw) == 1 and min(high_kw[0] - offer.low_kw, offer.high_kw - low_kw[0]) < EDGE_KW:
            return Signal(CLOSE, 0, np.array([-1.0 if high_kw[0] - offer.low_kw < EDGE_KW else 1.0]))
        price, penalty, agreed_kw = self._first_price(offer, bounds_kw), 0.0, None
        total_kw = np.array([offer.start_kw])
        for _ in range(self._max_rounds - 1):
            reply = yield Signal(RESPOND, penalty, price)
            total_kw = reply.ac_kw
            relaxed_kw = total_kw if agreed_kw is None else RELAXATION * total_kw + (1 - RELAXATION) * agreed_kw
            give = offer.weight / (penalty or 1)
            wanted_kw = relaxed_kw + give * price
            new_price = (wanted_kw - np.clip(wanted_kw, low_kw, high_kw)) / give
            new_price[1:] = np.clip(new_price[1:], -self._most_price, self._most_price)
            agreed_kw, price = wanted_kw - give * new_price, new_price
            primal = np.abs(total_kw - agreed_kw).max() / offer.houses / PRIMAL_KW
            dual = penalty * np.sqrt(reply.movement / offer.weight) / DUAL_KW
            if max(primal, dual) <= 1 and (penalty or len(price) == 1):
                break
            penalty = _balanced(penalty, primal, dual)
        self._price = price
        gap_kw = np.clip(total_kw[0], low_kw[0], high_kw[0]) - total_kw[0]
        room_kw = offer.high_kw - total_kw[0] if gap_kw > 0 else total_kw[0] - offer.low_kw
        return Signal(CLOSE, 0, np.array([np.clip(gap_kw / max(room_kw, 1e-12), -1, 1)]))

    def _first_price(self, offer: Offer, bounds_kw: Array) -> Array:
        """For one step, the price that is right if no house is at a limit. For more, the last step's, moved on."""
        if bounds_kw.shape[1] == 1:
            return (offer.free_kw - np.clip(offer.free_kw, *bounds_kw)) / offer.weight
        price = np.concatenate([self._price[1:], self._price[-1:]])[: bounds_kw.shape[1]]
        return np.where(np.isfinite(bounds_kw[1]), price, 0) if len(price) else np.zeros(bounds_kw.shape[1])


def _balanced(penalty: float, primal: float, dual: float) -> float:
    """Raise the penalty while the total is further from agreed than the plans are from settled, and lower it if not."""
    if not penalty:
        return 1.0
    imbalance = (primal + 0.1) / (dual + 0.1)
    return float(np.clip(penalty * np.clip(imbalance**0.5, 0.5, 4), 0.05, 1e4)) if not 0.1 < imbalance < 10 else penalty


class Aggregator:
    def __init__(self, study: Study) -> None:
        self._keys, self._targets = study.demand_response, Targets(study)
        self._exact = Exact(self._keys, study.time.step_h)

    def dispatch(
        self, step: int, offer: Offer, exchange: Callable[[Signal], Reply], market_kw: float = np.nan
    ) -> tuple[Signal, Outcome]:
        """Run a step's rounds through `exchange`. Return the last broadcast, which needs no reply."""
        schedule = self._targets.schedule
        bounds_kw = self._targets.bounds_kw(step, offer.baseline_kw, market_kw)
        if not schedule.steered(step) and offer.thermostat_kw > bounds_kw[1, 0]:
            bounds_kw[0, 0] = bounds_kw[1, 0]  # the thermostats would break the cap on rebound
        setpoint_kw = bounds_kw[0, 0] if np.isfinite(bounds_kw[0, 0]) else np.nan
        bounds_kw[:, 0] = np.clip(bounds_kw[:, 0], offer.low_kw, offer.high_kw)

        last, totals_kw = Signal(THERMOSTAT, 0, np.zeros(1)), []
        if offer.houses and (schedule.steered(step) or np.isfinite(setpoint_kw)):
            exact = self._keys.method == "exact"
            rounds = self._exact.rounds(offer, bounds_kw) if exact else paper(self._keys, offer, setpoint_kw)
            try:
                signal = next(rounds)
                while True:
                    reply = exchange(signal)
                    totals_kw.append(reply.ac_kw[0])
                    signal = rounds.send(reply)
            except StopIteration as ended:
                last = ended.value
            if exact:
                totals_kw.append(_closed_kw(offer, totals_kw, last.value[0]))
        else:
            self._exact.forget()

        shortfall_kw = np.nan_to_num(setpoint_kw - bounds_kw[0, 0])
        residual_kw = np.abs(totals_kw - np.clip(totals_kw, *bounds_kw[:, 0]))
        cause = CAUSES.index(_cause(offer, setpoint_kw) if abs(shortfall_kw) > EDGE_KW else "")
        phase, baseline_kw = schedule.at(step)[0], offer.baseline_kw[0]
        return last, Outcome(
            phase, baseline_kw, setpoint_kw, offer.low_kw, offer.high_kw, shortfall_kw, cause, residual_kw
        )


def _closed_kw(offer: Offer, totals_kw: list[float], share: float) -> float:
    before_kw = totals_kw[-1] if totals_kw else offer.start_kw
    return before_kw + abs(share) * ((offer.high_kw if share > 0 else offer.low_kw) - before_kw)


def _cause(offer: Offer, setpoint_kw: float) -> str:
    """The outermost of the nested ranges that the set-point lies outside."""
    if not 0 <= setpoint_kw <= offer.rated_kw:
        return "rating"
    return "envelope" if offer.comfort_low_kw <= setpoint_kw <= offer.comfort_high_kw else "comfort"
