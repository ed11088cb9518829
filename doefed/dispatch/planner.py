"""The houses' half of the sharing ADMM.

Under `exact` a house's cost, in $, is its energy plus `discomfort_per_c2h` times each step's squared distance from
the middle of its band. The distance that it leaves at the horizon's end counts for `recovery_s` more.
"""

from typing import TYPE_CHECKING

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.records import CLOSE, Flexibility, Offer, Reply, Signal, total
from doefed.houses.thermal import Thermal
from doefed.study.keys import Study

if TYPE_CHECKING:
    from doefed.dispatch.horizon import Horizon

COST_PER_KW2 = 0.005  # the unit of cost, about a typical house's curvature; it puts prices on the scale of kW
RELAXATION = 1.5


class Planner:
    """Every plan that it holds is feasible, so the rounds can stop at any point."""

    def __init__(self, study: Study, thermal: Thermal) -> None:
        self._study, self._thermal = study, thermal
        step_h, discomfort = study.time.step_h, study.houses.discomfort_per_c2h / COST_PER_KW2
        self._step_cost, self._end_cost = discomfort * step_h, discomfort * study.houses.recovery_s / 3600
        self._curvature = 2 * (self._step_cost + self._end_cost) * thermal.step_c_per_kw**2
        self._horizon: Horizon | None = None

    def offer(self, flexibility: Flexibility) -> Offer:
        """Begin a step."""
        self._flexibility, thermal = flexibility, self._thermal
        low_kw, high_kw = flexibility.low_kw, flexibility.high_kw
        self._energy_cost = flexibility.price_per_mwh / 1000 * self._study.time.step_h / COST_PER_KW2
        warm_c = thermal.advance(flexibility.indoor_c, flexibility.outdoor_c[0], 0) - thermal.target_c
        self._free_kw = warm_c / thermal.step_c_per_kw - self._energy_cost[0] / self._curvature
        baseline_kw = np.array([thermal.baseline_kw(outdoor_c) for outdoor_c in flexibility.outdoor_c])
        self._plan_kw = np.clip(baseline_kw[:1], low_kw, high_kw)
        self._last: Signal | None = None
        each = low_kw, high_kw, *flexibility.comfort_kw, thermal.rated_kw, flexibility.thermostat_kw
        sums = total(np.array([*each, 1 / self._curvature, self._free_kw, self._plan_kw[0]]))
        return Offer._make([len(low_kw), *sums, total(baseline_kw)])

    def respond(self, signal: Signal) -> Reply:
        return self._paper(signal) if self._study.demand_response.method == "paper" else self._exact(signal)

    def close(self, signal: Signal) -> Array:
        """Each house's power for the step."""
        flexibility, share = self._flexibility, signal.value[0]
        if signal.action != CLOSE:
            return flexibility.thermostat_kw
        edge_kw = flexibility.high_kw if share > 0 else flexibility.low_kw
        return self._plan_kw[0] + min(abs(share), 1) * (edge_kw - self._plan_kw[0])

    def _nearest_feasible(self, wanted_kw: Array) -> Array:
        """For one step, this is all there is to a house's problem."""
        return np.clip(wanted_kw, self._flexibility.low_kw, self._flexibility.high_kw)

    def _paper(self, signal: Signal) -> Reply:
        wanted_kw = self._plan_kw - signal.value[0] - self._energy_cost * COST_PER_KW2 / signal.penalty
        self._plan_kw = self._nearest_feasible(wanted_kw[0])[None]
        return Reply(0, total(self._plan_kw))

    def _exact(self, signal: Signal) -> Reply:
        """Minimise cost + price . plan + rho |plan - agreed|^2 / 2, where rho is the penalty times the curvature.

        The first round has no penalty. In later ones a house finds its agreed share from the change in price.
        """
        price, rho = signal.value[:, None], signal.penalty * self._curvature
        if self._last is None:
            agreed_kw = self._agreed_kw = np.zeros(self._energy_cost.shape)
        else:
            relaxation, last_rho = (RELAXATION, self._last.penalty) if self._last.penalty else (1, 1)
            relaxed_kw = relaxation * self._plan_kw + (1 - relaxation) * self._agreed_kw
            agreed_kw = relaxed_kw - (price - self._last.value[:, None]) / (last_rho * self._curvature)
        if len(price) == 1:
            plan_kw = (self._curvature * self._free_kw - price + rho * agreed_kw) / (self._curvature + rho)
        else:
            plan_kw = self._look_ahead().plan(self._energy_cost + price - rho * agreed_kw, rho)
        plan_kw[0] = self._nearest_feasible(plan_kw[0])
        self._plan_kw, self._agreed_kw, self._last = plan_kw, agreed_kw, signal
        movement = ((plan_kw - agreed_kw) ** 2).mean(axis=0) / self._curvature if signal.penalty else 0 * rho
        return Reply(float(total(movement)), total(plan_kw))

    def _look_ahead(self) -> "Horizon":
        if self._horizon is None:
            from doefed.dispatch.horizon import Horizon

            steps = self._study.demand_response.horizon_steps
            self._horizon = Horizon(self._thermal, steps, self._step_cost, self._end_cost)
        if self._last is None:
            self._horizon.begin(self._flexibility)
        return self._horizon
