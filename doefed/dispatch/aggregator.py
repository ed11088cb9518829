"""The aggregator's step: what it aims for, the rounds, and its record of them."""

from collections.abc import Callable

import numpy as np

from doefed.dispatch.controllers import EDGE_KW, Exact, paper
from doefed.dispatch.records import CAUSES, THERMOSTAT, Offer, Outcome, Reply, Signal
from doefed.dispatch.schedule import Targets
from doefed.study.keys import Study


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
