"""What a model itself says about its customers: their place, size, load shapes and PV systems."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.grid.model import Model

VARIABLE, FIXED = 0, 1  # a load's `status`: only a variable one follows LoadMult, and a fixed one follows no shape


@dataclass(frozen=True, eq=False)
class Shape:
    """A load shape at a fixed interval. Its first point covers the first interval, and it repeats after its last."""

    name: str
    interval_s: float
    p: Array
    q: Array | None
    actual: bool  # its points are kW and kvar, not multipliers


@dataclass(frozen=True)
class OwnLoad:
    bus: str
    phases: frozenset[int]
    kw: float  # drawn, so generation is negative
    kvar: float
    mult: float
    shape: Shape | None
    rated_v: float
    base_v: float  # its bus's voltage base, across the load
    idle_v: float
    between_phases: bool


@dataclass(frozen=True)
class OwnPv:
    name: str
    bus: str
    phases: frozenset[int]
    kwp: float
    kva: float
    irradiance: float
    shape: Shape | None


class Inventory:
    """`loads` has an entry for each of the model's customers, in their order."""

    def __init__(self, model: Model) -> None:
        self._model, self._dss = model, model.dss
        self._shape = cache(self._read_shape)
        model.solve(np.zeros(len(model.customers), complex))
        self._node_v = np.abs(model.node_volts())
        first_ports = np.searchsorted(model.port_customer, np.arange(len(model.customers)))
        self.loads = [self._load(name, port) for name, port in zip(model.customers, first_ports, strict=True)]
        self.pv_systems = [self._pv(name) for name in model.switched_off["pvsystem"]]

    def _load(self, name: str, port: int) -> OwnLoad:
        model, load = self._model, self._dss.Loads
        load.Name(name)
        bus, phases = _connection(self._dss.CktElement)
        drawn_kva, idle_v, rated_v = -model.own_s_kva[name], model.idle_v[port], model.rated_v[port]
        mult = model.own_load_mult if load.Status() == VARIABLE else 1
        shape = None if load.Status() == FIXED else self._shape(load.Yearly() or load.Daily() or load.Duty())
        between_phases = bool(self._node_v[model.port_ends[:, port]].min() > 0.25 * idle_v)
        self._dss.Circuit.SetActiveBus(bus)
        base_v = 1000 * self._dss.Bus.kVBase() * idle_v / self._node_v[model.port_ends[:, port]].max()
        return OwnLoad(
            bus, phases, drawn_kva.real, drawn_kva.imag, mult, shape, rated_v, base_v, idle_v, between_phases
        )

    def _pv(self, name: str) -> OwnPv:
        pv = self._dss.PVsystems
        pv.Name(name)
        bus, phases = _connection(self._dss.CktElement)
        kwp, kva, irradiance = pv.Pmpp(), pv.kVARated(), pv.Irradiance()
        return OwnPv(name, bus, phases, kwp, kva, irradiance, self._shape(pv.yearly() or pv.daily() or pv.duty()))

    def _read_shape(self, name: str) -> Shape | None:
        if not name:
            return None
        shapes = self._dss.LoadShape
        shapes.Name(name)
        if not shapes.Npts():
            return None
        p, q, interval_s = np.array(shapes.PMult()), np.array(shapes.QMult()), shapes.SInterval()
        columns = [p, q] if len(q) == len(p) and q.any() else [p]
        hours = np.array(shapes.TimeArray())
        if len(p) != shapes.Npts() or not np.isfinite(columns).all() or (interval_s <= 0 and len(hours) != len(p)):
            raise InputError(
                f"{self._model.master}: LoadShape.{name} lacks a number, or a time, for some of its"
                f" {shapes.Npts()} points. Give it `mult`, and `interval` or `hour`."
            )
        if interval_s <= 0:
            interval_s, columns = 60, _by_minute(hours, columns)
        return Shape(name, round(interval_s, 3), columns[0], columns[1] if columns[1:] else None, shapes.UseActual())


def _by_minute(hours: Array, columns: list[Array]) -> list[Array]:
    """Points that are given with their hours are joined by straight lines."""
    middles_h = (np.arange(max(1, math.ceil(60 * hours[-1]))) + 0.5) / 60
    return [np.interp(middles_h, hours, column) for column in columns]


def _connection(element: Any) -> tuple[str, frozenset[int]]:
    """The bus, and the phases that an element is on. It need not be enabled."""
    bus, *nodes = element.BusNames()[0].lower().split(".")
    count = element.NumPhases()
    return bus, frozenset([*map(int, nodes), *range(len(nodes) + 1, count + 1)][:count])
