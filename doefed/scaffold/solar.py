"""Synthetic rooftop PV: the sun's position, each roof's slope, and cloud that drifts across the feeder."""

from datetime import datetime

import numpy as np
import pandas as pd
from pvlib import irradiance, location, pvsystem, temperature

from doefed.arrays import Array, stream
from doefed.scaffold.households import DAY_MIN

BRISBANE = location.Location(latitude=-27.5, longitude=153.0, altitude=30)
CLOUDS_PER_DAY = 26
MOST_LAG_MIN = 1.0  # a shadow crosses 600 m at 10 m/s
SYSTEM_YIELD = 0.94  # after wiring, soiling and the inverter
AIR_C = 30.0


def pv_kw_per_kwp(seed: int, count: int, midnight: datetime) -> Array:
    """One mostly sunny day of AC power for each kWp: (minutes, roofs). A roof does not depend on `count`."""
    middles = pd.date_range(midnight, periods=DAY_MIN, freq="min") + pd.Timedelta(seconds=30)
    sun = BRISBANE.get_solarposition(middles)
    clear = BRISBANE.get_clearsky(middles, solar_position=sun, linke_turbidity=3.5)
    roofs = np.array([stream(seed, "roof", number).random(3) for number in range(count)]).reshape(count, 3)
    tilt_deg, azimuth_deg, lag_min = 15 + 15 * roofs[:, 0], 90 * (roofs[:, 1] - 0.5), MOST_LAG_MIN * roofs[:, 2]

    zenith_deg, sun_azimuth_deg, dni, dhi = (
        column.to_numpy()[:, None] for column in (sun["apparent_zenith"], sun["azimuth"], clear["dni"], clear["dhi"])
    )
    beam = dni * _beam_share(seed, np.arange(DAY_MIN)[:, None] - lag_min)
    ghi = dhi + beam * np.cos(np.radians(zenith_deg))
    plane = irradiance.get_total_irradiance(tilt_deg, azimuth_deg, zenith_deg, sun_azimuth_deg, beam, ghi, dhi)
    cell_c = temperature.faiman(plane["poa_global"], AIR_C, wind_speed=2)
    return SYSTEM_YIELD * pvsystem.pvwatts_dc(plane["poa_global"], cell_c, 1, -0.004).clip(min=0)


def _beam_share(seed: int, minutes: Array) -> Array:
    """The share of direct sunlight that gets past the day's clouds, each a soft-edged shadow."""
    rng = stream(seed, "clouds")
    share = np.ones_like(minutes)
    for _ in range(CLOUDS_PER_DAY):
        middle_min, half_width_min, depth = rng.uniform(0, DAY_MIN), rng.uniform(1, 5), rng.uniform(0.2, 0.7)
        share *= 1 - depth * np.exp(-(((minutes - middle_min) / half_width_min) ** 4))
    return share
