"""What a step's DOE houses could have done, at the step's mean load and PV."""

import numpy as np

from doefed.arrays import Array
from doefed.audit.cases import Case
from doefed.audit.relief import Levers
from doefed.houses.cluster import q_per_p

REACTIVE_COST = 1e-4  # in kW of PV for a kvar: next to nothing


class Houses:
    """Every customer starts as it ran, but with no DOE house's PV curtailed for an envelope."""

    def __init__(self, case: Case) -> None:
        keys, ran, doe = case.study.houses, case.dispatch, case.feeder.houses
        self._step_h, self._doe = case.study.time.step_h, doe
        self._own = {name: column[doe] for name, column in case.feeder.customers.items()}
        self._pv, self._ac = (complex(1, q_per_p(power_factor)) for power_factor in (keys.pv_pf, keys.ac_pf))
        self._ac_kw, self._indoor_c = ran["ac_kw"][doe], ran["indoor_c"][doe]
        self.available_kw = ran["pv_kw"][doe]
        self.curtailed_kw = (ran["curtailed_kw"] - ran["inverter_loss_kw"])[doe]
        self._pv_kw = np.maximum(self.available_kw - ran["inverter_loss_kw"][doe], 0)

        load_kva = ran["load_kw"] * (1 + 1j * q_per_p(case.feeder.customers["load_pf"]))
        self._start_kva = (ran["pv_kw"] - ran["curtailed_kw"]) * self._pv - ran["ac_kw"] * self._ac - load_kva
        rated_kva = np.nan_to_num(self._own["inverter_kva"].astype(float))
        spare_kvar = np.sqrt(np.maximum(rated_kva**2 - self._pv_kw**2, 0)) - self._pv_kw * abs(self._pv.imag)
        self._reactive_kvar = np.clip(spare_kvar, 0, keys.reactive_share * rated_kva)
        if case.metered_kvar is not None:
            self._start_kva.imag, self._reactive_kvar = case.metered_kvar, np.zeros(len(doe))
        self._start_kva[doe] += self.curtailed_kw * self._pv

    @property
    def over_limit_kw(self) -> Array:
        """PV that the connection's export limit takes, whatever the network could bear."""
        return np.clip(self._start_kva[self._doe].real - self._own["export_limit_kw"], 0, self._pv_kw)

    def inverters(self) -> Levers:
        """Curtailment beyond `over_limit_kw`, which alone has a real cost, and the offered Q."""
        start_kva = self._start_kva.copy()
        start_kva[self._doe] -= self.over_limit_kw * self._pv
        most = np.array([self._pv_kw - self.over_limit_kw, self._reactive_kvar, self._reactive_kvar])
        cost = np.array([1, REACTIVE_COST, REACTIVE_COST])
        return Levers(start_kva, self._doe, np.array([-self._pv, 1j, -1j]), cost, most)

    def everything(self, in_comfort: bool) -> Levers:
        """The inverters, and cooling from none up to the rating or to the cold edge of the comfort band."""
        own = self._own
        more_kw = own["ac_kw"] - self._ac_kw
        if in_comfort:
            share = 1 - np.exp(-self._step_h / (own["r_c_per_kw"] * own["c_kwh_per_c"]))
            spare_c = self._indoor_c - own["comfort_min_c"]
            more_kw = np.minimum(more_kw, spare_c / (share * own["cop"] * own["r_c_per_kw"]))
        most = np.array([self._pv_kw, self._reactive_kvar, self._reactive_kvar, more_kw, self._ac_kw], float)
        direction = np.array([-self._pv, 1j, -1j, -self._ac, self._ac])
        return Levers(self._start_kva, self._doe, direction, np.ones(len(most)), np.maximum(most, 0))
