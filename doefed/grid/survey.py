"""The range of a feeder's voltages over some operating points, and a source voltage that would suit it."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.grid.model import Diverged, Model


class Extreme(NamedTuple):
    pu: float
    volts: float
    customer: str

    def __str__(self) -> str:
        return f"{self.volts:.1f} V ({self.pu:.3f} pu, {self.customer})"


class Spread(NamedTuple):
    lowest: Extreme
    highest: Extreme

    def __str__(self) -> str:
        return f"{self.lowest} to {self.highest}"

    def margin_pu(self, v_min_pu: float, v_max_pu: float) -> float:
        """Distance from the nearer limit; negative outside it."""
        return min(self.lowest.pu - v_min_pu, v_max_pu - self.highest.pu)


def survey(model: Model, s_kva: Array, nominal_v: Array, source_pu: float | None) -> Spread | None:
    """Over (points, customers) injections, or None if a load flow diverges."""
    model.set_source(source_pu)
    try:
        volts = np.array([model.solve(point) for point in s_kva])
    except Diverged:
        return None
    finally:
        model.set_source(None)
    pu = volts / nominal_v[model.port_customer]

    def extreme(place: np.intp) -> Extreme:
        customer = model.customers[model.port_customer[place % pu.shape[1]]]
        return Extreme(float(pu.flat[place]), float(volts.flat[place]), customer)

    return Spread(extreme(pu.argmin()), extreme(pu.argmax()))


def centring_source_pu(model: Model, spread: Spread, source_pu: float | None, middle_pu: float) -> float:
    """The source voltage that puts the middle of the spread at `middle_pu`, since voltages scale with the source."""
    present_pu = source_pu or float(np.mean(list(model.own_source_pu.values())))
    return round(float(np.clip(present_pu * 2 * middle_pu / (spread.lowest.pu + spread.highest.pu), 0.5, 1.5)), 2)
