"""Each house's plan over coming steps: a small QP in OSQP, set up once and warm-started."""

import numpy as np
import osqp
from scipy import sparse

from doefed.arrays import Array
from doefed.dispatch.records import Flexibility
from doefed.houses.thermal import Thermal


def bands(thermal: Thermal, flexibility: Flexibility) -> tuple[Array, Array]:
    """(horizon, houses): the comfort band, widened where even a house's best effort is outside it."""
    indoor_c, path_c = flexibility.indoor_c, []
    for ahead, outdoor_c in enumerate(flexibility.outdoor_c):
        ac_kw = thermal.power_to_reach(thermal.target_c, indoor_c, outdoor_c)
        ac_kw = ac_kw if ahead else np.clip(ac_kw, flexibility.low_kw, flexibility.high_kw)
        indoor_c = thermal.advance(indoor_c, outdoor_c, ac_kw)
        path_c.append(indoor_c)
    return np.minimum(path_c, thermal.low_c), np.maximum(path_c, thermal.high_c)


class Horizon:
    """The variables are the temperatures at the steps' ends, above the band's middle, in kW-steps of cooling.

    Power is then a difference of two neighbours, and both its limits and the band are rows of bounds.
    Near the study's end the steps past it are given no cost and no limits.
    """

    def __init__(self, thermal: Thermal, steps: int, step_cost: float, end_cost: float) -> None:
        self._thermal, self._steps, self._step_cost, self._end_cost = thermal, steps, step_cost, end_cost
        self._solvers = []
        for keep in thermal.keep:
            power = sparse.diags([-1.0, keep], [0, -1], shape=(steps, steps))
            cost = sparse.diags([1.0, 1e-3], [0, 1], shape=(steps, steps), format="csc")
            solver = osqp.OSQP(algebra="builtin")
            solver.setup(
                *(cost, np.zeros(steps), sparse.vstack([power, sparse.eye(steps)], format="csc")),
                *(-np.ones(2 * steps), np.ones(2 * steps)),
                verbose=False,
                eps_abs=1e-4,
                eps_rel=1e-6,
                scaling=0,
                max_iter=2000,
                check_termination=10,
                adaptive_rho_interval=30,  # by count, not by time, so that runs repeat
            )
            self._solvers.append(solver)

    def begin(self, flexibility: Flexibility) -> None:
        thermal, count = self._thermal, len(flexibility.outdoor_c)
        # Power is `drift + keep x[t-1] - x[t]`.
        self._drift_kw = (flexibility.outdoor_c[:, None] - thermal.target_c) / thermal.settle_c_per_kw
        self._drift_kw[0] += thermal.keep * (flexibility.indoor_c - thermal.target_c) / thermal.step_c_per_kw
        low, high = np.full((2, 2, self._steps, len(thermal.keep)), np.reshape([-np.inf, np.inf], (2, 1, 1, 1)))
        low[0, :count], high[0, :count] = 0, thermal.rated_kw
        low[0, 0], high[0, 0] = flexibility.low_kw, flexibility.high_kw
        for edge, band_c in zip((low, high), bands(thermal, flexibility), strict=True):
            edge[0, :count] -= self._drift_kw
            edge[1, 1:count] = ((band_c - thermal.target_c) / thermal.step_c_per_kw)[1:]
        for house, solver in enumerate(self._solvers):
            solver.update(l=low[..., house].ravel(), u=high[..., house].ravel())
        self._rho: Array | None = None

    def plan(self, price: Array, rho: Array) -> Array:
        """(horizon, houses): the powers that minimise discomfort + price . power + rho |power|^2 / 2."""
        thermal, count = self._thermal, len(price)
        pull = np.zeros((self._steps + 1, len(rho)))
        pull[:count] = price + rho * self._drift_kw
        linear = thermal.keep * pull[1:] - pull[:-1]
        changed = self._rho is None or (rho != self._rho).any()
        cost, self._rho = self._cost(count, rho) if changed else None, rho
        state = np.zeros((count + 1, len(rho)))
        for house, solver in enumerate(self._solvers):
            if cost is not None:
                solver.update(Px=cost[:, house].copy())
            solver.update(q=linear[:, house].copy())
            state[1:, house] = solver.solve(raise_error=False).x[:count]
        return np.clip(self._drift_kw + thermal.keep * state[:-1] - state[1:], 0, thermal.rated_kw)

    def _cost(self, count: int, rho: Array) -> Array:
        """The upper triangle of the tridiagonal Hessian, column by column."""
        used, keep = np.arange(self._steps)[:, None] < count, self._thermal.keep
        hours = np.where(np.arange(self._steps) == count - 1, self._step_cost + self._end_cost, self._step_cost)
        entries = np.zeros((2 * self._steps - 1, len(rho)))
        entries[::2] = 2 * hours[:, None] * self._thermal.step_c_per_kw**2 + rho * used
        entries[:-1:2] += rho * keep**2 * used[1:]
        entries[1::2] = -rho * keep * used[1:]
        return entries
