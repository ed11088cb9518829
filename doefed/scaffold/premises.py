"""What a model says of each customer, turned into one day of load and PV."""

import math
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Literal

import numpy as np

from doefed.arrays import Array
from doefed.grid.inventory import OwnLoad, OwnPv, Shape
from doefed.scaffold.households import DAY_MIN
from doefed.series import Series

MOST_HOME_KW = 10
MOST_HOME_V = 500
STANDARD_V = (100, 110, 120, 127, 208, 220, 240, 277, 347, 480, 600, 2400)


@dataclass
class Premises:
    """A customer as the model has it. Arrays hold a value for each minute of the day."""

    name: str
    own: OwnLoad
    nominal_v: float
    basis: Literal["shape", "constant", "invented"]  # of its load
    load_kw: Array
    load_pf: float = math.nan
    pv_kwp: float = 0
    inverter_kva: float = 0
    shaped_pv_kw: Array = field(default_factory=lambda: np.zeros(DAY_MIN))
    unshaped_kwp: float = 0  # the part of `pv_kwp` that needs an invented profile
    generates: bool = False  # its load is negative, at times or always
    pv_systems: int = 0


def read_premises(name: str, own: OwnLoad, source_pu: float, midnight: datetime) -> Premises:
    nominal_v = nominal_voltage(own, source_pu)
    net_kw, kvar = _own_day(own, midnight)
    premises = Premises(name, own, nominal_v, "shape" if own.shape else "constant", net_kw.clip(min=0))
    if not own.shape and abs(own.kw) <= MOST_HOME_KW and nominal_v <= MOST_HOME_V:
        premises.basis = "invented"
    if (drawing := net_kw > 0).any():
        premises.load_pf = _power_factor(net_kw[drawing].sum(), kvar[drawing].sum())
    if (generated_kw := round(-net_kw.min(), 3)) > 0:
        premises.generates = True
        premises.pv_kwp = premises.inverter_kva = max(generated_kw, round(-own.kw, 3))
        if own.shape:
            premises.shaped_pv_kw = (-net_kw).clip(min=0)
        else:
            premises.unshaped_kwp = premises.pv_kwp
    return premises


def give_pv_systems(everyone: list[Premises], systems: list[OwnPv], midnight: datetime) -> list[str]:
    """Give each system to a customer on its bus and phase. Returns the names of those that have none."""
    by_bus: dict[str, list[Premises]] = {}
    for premises in everyone:
        by_bus.setdefault(premises.own.bus, []).append(premises)
    ownerless = []
    for pv in systems:
        if sharing := [premises for premises in by_bus.get(pv.bus, []) if premises.own.phases & pv.phases]:
            _add_pv(min(sharing, key=lambda p: (len(p.own.phases ^ pv.phases), p.pv_systems)), pv, midnight)
        else:
            ownerless.append(pv.name)
    return ownerless


def nominal_voltage(own: OwnLoad, source_pu: float) -> float:
    """The load's rating or its bus's base, whichever fits the voltage that it really gets, as a standard value."""
    supply_v = own.idle_v / source_pu
    volts = next(v for v in (own.rated_v, own.base_v, supply_v) if 0.88 < v / supply_v < 1.12)
    if not own.between_phases and 215 <= volts <= 260:
        return 230
    if own.between_phases and 375 <= volts <= 450:
        return 400
    return next((v for v in STANDARD_V if abs(volts / v - 1) < 0.02), float(f"{volts:.4g}"))


def _add_pv(premises: Premises, pv: OwnPv, midnight: datetime) -> None:
    premises.pv_systems += 1
    premises.pv_kwp += pv.kwp
    premises.inverter_kva += pv.kva
    if pv.shape:
        premises.shaped_pv_kw += (pv.kwp * pv.irradiance * _day_of(pv.shape, midnight)[0]).clip(0, pv.kva)
    else:
        premises.unshaped_kwp += pv.kwp


def _own_day(own: OwnLoad, midnight: datetime) -> tuple[Array, Array]:
    """kW and kvar drawn, as OpenDSS would have them."""
    if not own.shape:
        return np.full(DAY_MIN, own.kw * own.mult), np.full(DAY_MIN, own.kvar * own.mult)
    p, q = _day_of(own.shape, midnight)
    if not own.shape.actual:
        return own.kw * own.mult * p, own.kvar * own.mult * q
    return p, q if own.shape.q is not None else p * (own.kvar / own.kw if own.kw else 0)


@lru_cache(maxsize=1024)
def _day_of(shape: Shape, midnight: datetime) -> Array:
    """(2, minutes): P and Q on this day of the year, for a shape that starts on 1 January."""
    points = np.column_stack([shape.p, shape.p if shape.q is None else shape.q])
    edges_s = shape.interval_s * np.arange(len(points) + 1.0)
    date = midnight.date().replace(year=2020 if edges_s[-1] == 366 * 86400 else 2021)
    new_year = midnight - timedelta(days=date.timetuple().tm_yday - 1)
    series = Series(new_year.timestamp() + edges_s, points, np.arange(2), np.ones(2), shape.name, repeats=True)
    return series.means(midnight, 60, DAY_MIN).T


def _power_factor(kw: float, kvar: float) -> float:
    """Negative where it leads."""
    pf = max(round(kw / math.hypot(kw, kvar), 4), 0.01)
    return -pf if kvar < 0 and pf < 1 else pf
