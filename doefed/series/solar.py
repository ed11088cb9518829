"""PV power from global horizontal irradiance, with pvlib."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.recording import Block, Recording, Request

LOSSES = 0.14  # PVWatts' default for the whole system


def as_pv(irradiance: Recording, request: Request, place: tuple[float, float] | None) -> Recording:
    """A recording of W/m² at (latitude, longitude), as the kW of a 1 kWp system that every customer shares."""
    keys = request.profiles.pv_file
    if keys.latitude is not None and keys.longitude is not None:
        place = keys.latitude, keys.longitude
    if place is None or (keys.latitude is None) != (keys.longitude is None):
        raise InputError(
            f"{irradiance.name}: PV from irradiance needs the place where it was measured. "
            f"Set both {request.key('latitude')} and {request.key('longitude')}."
        )
    request.refuse_keys(irradiance.name, "irradiance", "kwp")
    latitude, longitude = place
    azimuth_deg = (0 if latitude < 0 else 180) if keys.azimuth_deg is None else keys.azimuth_deg

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        block = irradiance.fetch(meters, from_s, to_s)
        if (implausible := (block.values < -50) | (block.values > 2000)).any():
            row = int(implausible.argmax())
            raise InputError(
                f"{block.place(row) or irradiance.name}: {block.values[row, 0]:g} is no irradiance in W/m². "
                "Empty the cell if it marks a missing value."
            )
        middles_s = (block.edges_s[:-1] + block.edges_s[1:]) / 2
        power_kw, elevation_deg = _kw_per_kwp(middles_s, block.values[:, 0], place, keys.tilt_deg, azimuth_deg)
        if ((elevation_deg < -12) & (block.values[:, 0] > 50)).any():
            raise InputError(
                f"{irradiance.name}: it has sunshine when it is night at {latitude:g}, {longitude:g}. Check "
                f"{request.key('time_zone')}, the place, and that the rows are no more than an hour apart."
            )
        return replace(block, values=power_kw[:, None])

    irradiance.note(
        f"PV from irradiance at {latitude:g}, {longitude:g}: tilt {keys.tilt_deg:g}°, azimuth {azimuth_deg:g}°, "
        f"{LOSSES:.0%} losses"
    )
    return replace(irradiance, unit="W/m²", fetch=fetch, shared=True, kwp=dict.fromkeys(irradiance.meters, 1.0))


def _kw_per_kwp(
    times_s: Array, ghi_w_m2: Array, place: tuple[float, float], tilt_deg: float, azimuth_deg: float
) -> tuple[Array, Array]:
    """Power and the sun's elevation. Erbs' model splits beam from diffuse, and the sky is isotropic."""
    import pandas as pd
    from pvlib import irradiance, solarposition

    times = pd.to_datetime(times_s, unit="s", utc=True)
    sun = solarposition.get_solarposition(times, *place)
    zenith_deg, ghi_w_m2 = sun["zenith"].to_numpy(), ghi_w_m2.clip(min=0)
    parts = irradiance.erbs(ghi_w_m2, zenith_deg, times.day_of_year.to_numpy())
    on_panel = irradiance.get_total_irradiance(
        tilt_deg, azimuth_deg, zenith_deg, sun["azimuth"].to_numpy(), parts["dni"], ghi_w_m2, parts["dhi"]
    )
    return np.clip(on_panel["poa_global"] / 1000 * (1 - LOSSES), 0, 1), 90 - zenith_deg
