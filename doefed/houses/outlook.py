"""What customers see of their load, PV and weather: the present, and what they expect of the coming step."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.houses.forecast import Forecast
from doefed.houses.inverters import Inverters
from doefed.houses.population import Population
from doefed.series import open_price, open_weather
from doefed.study.keys import Study

FIRST_LOAD_MARGIN_KW = 0.5
FIRST_PV_MARGIN_SHARE = 0.1


class Conditions(NamedTuple):
    """Arrays over customers, with any leading axes."""

    load_kw: Array
    pv_kw: Array  # what the inverter can deliver
    volt_var_kvar: Array


class Market:
    """Outdoor temperature and price, as they are and as they are expected."""

    def __init__(self, study: Study) -> None:
        self._time, self._past = study.time, study.field.forecast == "past"
        self._weather, self._price = open_weather(study), open_price(study)

    def actual(self, step: int, steps: int = 1) -> tuple[Array, Array]:
        """Each step's mean outdoor temperature and price, up to the study's end."""
        span = self._time.step_start(step), self._time.step_s, min(steps, self._time.steps - step)
        return self._weather.means(*span)[:, 0], self._price.means(*span)[:, 0]

    def expected(self, step: int, steps: int) -> tuple[Array, Array]:
        """Forecasting from the past, the values at this step's first sample are expected to last."""
        if not self._past:
            return self.actual(step, steps)
        now = self._time.step_start(step), self._time.sample_s, 1
        count = min(steps, self._time.steps - step)
        return np.full(count, self._weather.means(*now)[0, 0]), np.full(count, self._price.means(*now)[0, 0])


class Outlook:
    def __init__(self, study: Study, population: Population) -> None:
        self._study, self._population = study, population
        self._rated_kva = np.nan_to_num(population.customers.inverter_kva)
        self._forecasts: tuple[Forecast, Forecast] | None = None
        field = study.field
        self.inverters = Inverters(field, self._rated_kva, study.time.sample_s) if field.inverters else None

    def begin(self, step: int) -> Conditions:
        """Read a step's profiles, and return the (moments, customers) that span what is expected of it."""
        time = self._study.time
        if self._forecasts:
            self._forecasts[0].learn(self.load_kw)
            self._forecasts[1].learn(self.pv_kw)
        count = 1 if self._study.profiles.hold else time.samples_per_step
        load_kw, pv_kw = self._population.profiles_kw(time.step_start(step), time.step_s // count, count)
        self.load_kw: Array = np.repeat(load_kw, time.samples_per_step // count, axis=0)
        self.pv_kw: Array = np.repeat(pv_kw, time.samples_per_step // count, axis=0)
        if self._study.field.forecast == "past":
            load_kw, pv_kw = self._from_the_past()
        if not self.inverters:
            return Conditions(load_kw, pv_kw, np.zeros(load_kw.shape))
        low_kvar, high_kvar = self.inverters.q_outlook_kvar()
        least_pv_kw = np.minimum(pv_kw, self.inverters.most_kw(np.maximum(-low_kvar, high_kvar)))
        return Conditions(
            np.vstack([load_kw, load_kw]),
            np.vstack([least_pv_kw, np.minimum(pv_kw, self._rated_kva)]),
            np.repeat([low_kvar, high_kvar], len(load_kw), axis=0),
        )

    def _from_the_past(self) -> tuple[Array, Array]:
        """The four corners of the forecast ranges. The first step has only its own first sample to go on."""
        step_s = self._study.time.step_s
        self._forecasts = self._forecasts or (
            Forecast(self.load_kw[0], np.full(len(self._rated_kva), FIRST_LOAD_MARGIN_KW), step_s),
            Forecast(self.pv_kw[0], FIRST_PV_MARGIN_SHARE * self._rated_kva, step_s),
        )
        load_kw, pv_kw = (forecast.range_kw() for forecast in self._forecasts)
        load_kw[0] = np.where(load_kw.sum(axis=0) > 0, np.maximum(load_kw[0], 0), load_kw[0])
        return load_kw[[0, 0, 1, 1]], np.clip(pv_kw, 0, self._rated_kva)[[0, 1, 0, 1]]

    def at(self, sample: int) -> Conditions:
        """What is so at one of the step's samples."""
        load_kw, pv_kw = self.load_kw[sample], self.pv_kw[sample]
        if not self.inverters:
            return Conditions(load_kw, pv_kw, np.zeros(len(load_kw)))
        q_kvar = self.inverters.q_kvar
        return Conditions(load_kw, np.minimum(pv_kw, self.inverters.most_kw(q_kvar)), q_kvar)
