"""Inventing who takes part, and each house's PV, air conditioner and thermal constants."""

import numpy as np

from doefed.arrays import Array

DOE_SHARE = 30 / 102
NON_DOE_SHARE_OF_REST = 16 / 72
PV_SIZES_KWP = (3, 3.6, 4, 5, 6, 8)
AC_RANGE_KW = (2.5, 3.5)
THERMAL_RANGE = (1.5, 2.5)  # R in °C/kW and C in kWh/°C alike
COP = 2.5
INITIAL_C = 23.0


def invent_equipment(rng: np.random.Generator, kind: Array) -> dict[str, Array]:
    """Columns of customers.csv for customers of these kinds, with NaN where one does not apply."""
    count, doe = len(kind), kind == "doe"
    pv_kwp = rng.choice(PV_SIZES_KWP, count)
    insulation = rng.random(count)
    cooling = {
        "ac_kw": np.interp(1 - insulation, (0, 1), AC_RANGE_KW),  # a leaky house has bought a larger unit
        "r_c_per_kw": np.interp(insulation, (0, 1), THERMAL_RANGE),
        "c_kwh_per_c": rng.uniform(*THERMAL_RANGE, count),
        "cop": np.full(count, COP),
        "initial_c": np.full(count, INITIAL_C),
    }
    return {
        "pv_kwp": np.where(kind == "passive", np.nan, pv_kwp),
        **{name: np.where(doe, values.round(2), np.nan) for name, values in cooling.items()},
    }
