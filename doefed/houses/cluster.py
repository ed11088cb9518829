"""A cluster of customers through one control step: report, take envelopes, live the samples, account."""

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.records import Flexibility
from doefed.envelopes.polygons import Polygons, dot
from doefed.envelopes.regions import Preferences, Ranges
from doefed.houses.links import RUNNING_OUT, UP, Links
from doefed.houses.outlook import Conditions, Market, Outlook
from doefed.houses.population import Population, disobedient
from doefed.houses.records import Account, Injections
from doefed.houses.steering import Moment, Steering
from doefed.houses.thermal import Thermal
from doefed.study.keys import Study

COUNTS_AS_OUTSIDE_KVA = 1e-3


def q_per_p(power_factor: Array | float) -> Array:
    return np.sign(power_factor) * np.tan(np.arccos(np.abs(power_factor)))


class Cluster:
    """A DOE house puts its envelope first, then comfort, then the aggregator's set-point."""

    def __init__(self, study: Study, population: Population) -> None:
        self.study, self.customers = study, population.customers
        self.doe = np.flatnonzero(self.customers.kind == "doe")
        self.houses = self.customers.take(self.doe)
        self.thermal = Thermal.of(self.houses, study.time.step_h)
        self.indoor_c = self.houses.initial_c
        self.outlook, self._market = Outlook(study, population), Market(study)
        self._links = Links(study, population.id[self.doe], self.houses.import_limit_kw)
        self._obedient = ~disobedient(study, population.id[self.doe])
        self._load_slope = q_per_p(self.customers.load_pf)
        self._pv_slope, self._ac_slope = float(q_per_p(study.houses.pv_pf)), float(q_per_p(study.houses.ac_pf))
        own_kw = np.nan_to_num(self.customers.export_limit_kw, nan=study.envelopes.static_export_kw)
        self._static_kw = np.where(self.customers.kind == "non_doe", own_kw, np.inf)
        self._dispatched_kw = np.zeros(len(self.doe))

    def report(self, step: int, steered: bool) -> tuple[Ranges, Preferences]:
        """Begin a step. A house that the aggregator steers prefers its baseline; another, its thermostat."""
        self._step = step
        self._expected = expected = self.outlook.begin(step)
        self._outdoor_c, self._price = self._market.expected(step, self.study.demand_response.horizon_steps)
        self._comfort_kw = self.thermal.comfort_kw(self.indoor_c, self._outdoor_c[0])
        keep_error = np.exp(-self.study.time.step_s / self.study.houses.recovery_s)
        self._thermostat_kw = self.thermal.thermostat_kw(self.indoor_c, self._outdoor_c[0], keep_error)
        preferred_kw = self.thermal.baseline_kw(self._outdoor_c[0]) if steered else self._thermostat_kw
        self._preferred_kw = np.clip(preferred_kw, *self._comfort_kw)
        self._samples: list[tuple[Conditions, Array, Array, Array]] = []

        free_kva = self._injection(expected, self._statically_curtailed_kw(expected))
        rated_kw = np.nan_to_num(self.customers.ac_kw) * (self.customers.kind == "doe")
        self._ranges = Ranges(
            free_kva.real.min(axis=0) - rated_kw,
            free_kva.real.max(axis=0),
            free_kva.imag.min(axis=0) - rated_kw * self._ac_slope,
            free_kva.imag.max(axis=0),
        )
        return self._ranges, self._preferences(self._moment(expected))

    def _preferences(self, outlook: Moment) -> Preferences:
        wanted_kva = outlook.free_kva - self._preferred_kw * (1 + 1j * self._ac_slope)
        p_kw, dark_kw = wanted_kva.real, wanted_kva.real - outlook.pv_kw
        rest_kvar = wanted_kva.imag - self._pv_slope * p_kw
        return Preferences(
            p_low_kw=p_kw.min(axis=0),
            p_high_kw=p_kw.max(axis=0),
            dark_low_kw=dark_kw.min(axis=0),
            dark_high_kw=dark_kw.max(axis=0),
            rest_low_kvar=rest_kvar.min(axis=0),
            rest_high_kvar=rest_kvar.max(axis=0),
            pv_q_per_p=np.full(len(self.doe), self._pv_slope),
            ac_q_per_p=np.full(len(self.doe), self._ac_slope),
            ac_less_kw=self._preferred_kw,
            ac_more_kw=self.thermal.rated_kw - self._preferred_kw,
            ac_more_in_comfort_kw=self._comfort_kw[1] - self._preferred_kw,
            reactive_kvar=outlook.reactive_kvar.min(axis=0),
        )

    def accept(self, issued: Polygons) -> Flexibility:
        """Take the step's envelopes, and return the cooling powers that are left to choose from."""
        self._envelopes = self._links.in_force(self._step, issued)
        self._steering = self._steer(self._envelopes.only(self._obedient))
        outlook = self._moment(self._expected)
        obeying_kw = self._steering.cooling_range(outlook)
        low_kw, high_kw = (np.clip(edge_kw, *obeying_kw) for edge_kw in self._comfort_kw)
        unspilled_kw = self._steering.least_unspilled(outlook, np.clip(self._preferred_kw, low_kw, high_kw))
        # A house with no link runs out its last dispatch, and then follows its thermostat.
        state = self._links.state
        alone_kw = np.clip(np.where(state == RUNNING_OUT, self._dispatched_kw, self._thermostat_kw), low_kw, high_kw)
        return Flexibility(
            low_kw=np.where(state == UP, np.clip(unspilled_kw, low_kw, high_kw), alone_kw),
            high_kw=np.where(state == UP, high_kw, alone_kw),
            thermostat_kw=alone_kw,
            comfort_kw=self._comfort_kw,
            indoor_c=self.indoor_c,
            outdoor_c=self._outdoor_c,
            price_per_mwh=np.outer(self._price, self.houses.price_factor) + self.houses.tariff_per_mwh,
        )

    def live(self, ac_kw: Array) -> Injections:
        """The step's next sample, under this dispatch."""
        self._dispatched_kw = ac_kw
        now = self.outlook.at(len(self._samples))
        cooling_kw, q_kvar = np.zeros((2, len(self.customers)))
        curtailed_kw = self._statically_curtailed_kw(now)
        cooling_kw[self.doe], curtailed_kw[self.doe], q_kvar[self.doe] = self._steering.settle(self._moment(now), ac_kw)
        pv_kw = now.pv_kw - curtailed_kw
        injections = Injections(
            now.load_kw + cooling_kw,
            now.load_kw * self._load_slope + cooling_kw * self._ac_slope,
            pv_kw,
            pv_kw * self._pv_slope + now.volt_var_kvar + q_kvar,
        )
        self._samples.append((now, cooling_kw, pv_kw, injections.net_kva))
        return injections

    def finish(self) -> tuple[Account, Polygons]:
        """End the step. Return its account and the envelopes in force, each bounded."""
        conditions, *columns = zip(*self._samples, strict=True)
        lived = Conditions(*np.swapaxes(conditions, 0, 1))
        cooling_kw, pv_kw, net_kva = (np.array(column) for column in columns)
        ac_kw, available_kw = cooling_kw.mean(axis=0), self.outlook.pv_kw.mean(axis=0)
        self.indoor_c = self.thermal.advance(self.indoor_c, self._market.actual(self._step)[0][0], ac_kw[self.doe])

        indoor_c, outside_envelope, link = np.zeros((3, len(self.customers)))
        indoor_c[self.doe], link[self.doe] = self.indoor_c, self._links.state
        outside_envelope[self.doe] = (self._envelopes.outside(net_kva[:, self.doe]) > COUNTS_AS_OUTSIDE_KVA).sum(axis=0)
        # A reported range has no DOE curtailment or offered Q in it.
        net_kva[:, self.doe] = self._moment(lived).free_kva - cooling_kw[:, self.doe] * (1 + 1j * self._ac_slope)
        beyond_kva = Polygons.box(self._ranges.low, self._ranges.high).outside(net_kva)
        account = Account(
            load_kw=lived.load_kw.mean(axis=0),
            pv_kw=available_kw,
            curtailed_kw=available_kw - pv_kw.mean(axis=0),
            inverter_loss_kw=available_kw - lived.pv_kw.mean(axis=0),
            ac_kw=ac_kw,
            indoor_c=indoor_c,
            outside_range=(beyond_kva > COUNTS_AS_OUTSIDE_KVA).sum(axis=0),
            outside_envelope=outside_envelope,
            link=link,
        )
        return account, self._within_reach(self._moment(lived))

    def _within_reach(self, lived: Moment) -> Polygons:
        """An open envelope, such as a limit on P, cut down to what the house could reach under it."""
        envelopes, bounded = self._envelopes, self._envelopes.bounded()
        if bounded.all():
            return envelopes
        steering, reached = self._steer(envelopes), []
        for cooling_kw in (np.zeros(len(self.doe)), self.thermal.rated_kw):
            ac_kw, curtailed_kw, q_kvar = steering.settle(lived, cooling_kw)
            moved_kva = ac_kw * (1 + 1j * self._ac_slope) + curtailed_kw * (1 + 1j * self._pv_slope) - 1j * q_kvar
            reached.append(lived.free_kva - moved_kva)
        points = np.vstack(reached)
        slanted = envelopes.normal.real * envelopes.normal.imag != 0
        reach = Polygons.box(*(end(points.real, axis=0) + 1j * end(points.imag, axis=0) for end in (np.min, np.max)))
        bound = np.maximum(envelopes.bound, dot(envelopes.normal, points[..., None]).max(axis=0))
        return envelopes.unless(~bounded, reach & Polygons(envelopes.normal * slanted, bound * slanted))

    def _steer(self, envelopes: Polygons) -> Steering:
        return Steering(envelopes, self._pv_slope, self._ac_slope, self.thermal.rated_kw)

    def _statically_curtailed_kw(self, conditions: Conditions) -> Array:
        return np.clip(conditions.pv_kw - conditions.load_kw - self._static_kw, 0, conditions.pv_kw)

    def _injection(self, conditions: Conditions, curtailed_kw: Array | float = 0.0) -> Array:
        """With no cooling."""
        pv_kva = (conditions.pv_kw - curtailed_kw) * (1 + 1j * self._pv_slope) + 1j * conditions.volt_var_kvar
        return pv_kva - conditions.load_kw * (1 + 1j * self._load_slope)

    def _moment(self, conditions: Conditions) -> Moment:
        pv_kw, rated_kva = conditions.pv_kw[..., self.doe], np.nan_to_num(self.houses.inverter_kva)
        used_kvar = np.abs(pv_kw * self._pv_slope) + np.abs(conditions.volt_var_kvar[..., self.doe])
        spare_kvar = np.sqrt(np.maximum(rated_kva**2 - pv_kw**2, 0)) - used_kvar
        reactive_kvar = np.clip(spare_kvar, 0, self.study.houses.reactive_share * rated_kva)
        return Moment(self._injection(conditions)[..., self.doe], pv_kw, reactive_kvar)
