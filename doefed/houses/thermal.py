"""The first-order thermal model of a cooled house: C dT/dt = (T_out - T) / R - cop P."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from doefed.arrays import Array
from doefed.study.customers import Customers


@dataclass(frozen=True)
class Thermal:
    """Arrays over houses, for one length of step."""

    keep: Array  # the share of its distance from equilibrium that a house keeps over a step
    settle_c_per_kw: Array  # how far below outdoors a kW holds it
    rated_kw: Array
    low_c: Array
    high_c: Array

    @classmethod
    def of(cls, houses: Customers, step_h: float) -> Self:
        keep = np.exp(-step_h / (houses.r_c_per_kw * houses.c_kwh_per_c))
        return cls(keep, houses.cop * houses.r_c_per_kw, houses.ac_kw, houses.comfort_min_c, houses.comfort_max_c)

    @property
    def target_c(self) -> Array:
        return (self.low_c + self.high_c) / 2

    @property
    def step_c_per_kw(self) -> Array:
        return (1 - self.keep) * self.settle_c_per_kw

    def advance(self, indoor_c: Array, outdoor_c: float, ac_kw: Array | float) -> Array:
        """Indoor temperature a step later. Exact for constant power and weather."""
        return self.keep * indoor_c + (1 - self.keep) * outdoor_c - self.step_c_per_kw * ac_kw

    def power_to_reach(self, goal_c: Array, indoor_c: Array, outdoor_c: float) -> Array:
        """The power, within the rating, that ends the step nearest to a temperature."""
        return np.clip((self.advance(indoor_c, outdoor_c, 0) - goal_c) / self.step_c_per_kw, 0, self.rated_kw)

    def baseline_kw(self, outdoor_c: float) -> Array:
        """The power that holds the middle of the band."""
        return np.clip((outdoor_c - self.target_c) / self.settle_c_per_kw, 0, self.rated_kw)

    def comfort_kw(self, indoor_c: Array, outdoor_c: float) -> tuple[Array, Array]:
        """The least and most power that end the step in the band, or as near to it as can be."""
        least, most = (self.power_to_reach(edge_c, indoor_c, outdoor_c) for edge_c in (self.high_c, self.low_c))
        return least, most

    def thermostat_kw(self, indoor_c: Array, outdoor_c: float, keep_error: float) -> Array:
        """The power that leaves `keep_error` of the distance from the band's middle."""
        return self.power_to_reach(self.target_c + keep_error * (indoor_c - self.target_c), indoor_c, outdoor_c)
