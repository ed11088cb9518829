"""A model's passive elements and sources, as admittances between numbered nodes."""

import json
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from doefed.arrays import Array
from doefed.grid.model import Model

DEFAULT_LINE_A = 400.0
DEFAULT_TRANSFORMER_KVA = 1000.0


@dataclass(frozen=True)
class Element:
    name: str
    nodes: Array  # (terminals, conductors); 0 is ground
    y_s: Array
    phases: int
    rating_a: Array  # for each terminal; NaN where the model states none

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Circuit:
    """Arrays over nodes have ground first, so OpenDSS's node numbers index them."""

    elements: list[Element]
    node_names: list[str]
    node_bus: Array
    source_a: Array  # the sources' Norton currents
    idle_v: Array
    port_ends: Array
    port_customer: Array

    @classmethod
    def of(cls, model: Model) -> Self:
        dss = model.dss
        model.solve(np.full(len(model.customers), -0.001 + 0j))
        idle_v = model.node_volts()
        elements = [_active(dss, np.nan) for _ in dss.Vsources]
        source_a = np.zeros_like(idle_v)
        for sources in (dss.Vsources, dss.Isource):
            for _ in sources:
                source = _active(dss, np.nan)
                nodes = source.nodes.ravel()
                np.add.at(source_a, nodes, source.y_s @ idle_v[nodes] - _complex(dss.CktElement.Currents()))
        ratings = _line_ratings(dss) | _transformer_ratings(dss)
        more = dss.PDElements.First()
        while more:
            elements.append(_active(dss, ratings.get(dss.CktElement.Name().lower(), np.nan)))
            more = dss.PDElements.Next()
        names = [".0", *(name.lower() for name in dss.Circuit.YNodeOrder())]
        buses = np.unique([name.rpartition(".")[0] for name in names], return_inverse=True)[1]
        return cls(elements, names, buses, source_a, idle_v, model.port_ends, model.port_customer)

    def admittance(self) -> Any:
        rows = np.concatenate([np.repeat(e.nodes.ravel(), e.nodes.size) for e in self.elements])
        columns = np.concatenate([np.tile(e.nodes.ravel(), e.nodes.size) for e in self.elements])
        values = np.concatenate([e.y_s.ravel() for e in self.elements])
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.node_names),) * 2)

    def across_ports(self) -> Any:
        """The matrix that takes node voltages to port voltages."""
        count = self.port_ends.shape[1]
        entries = (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), self.port_ends.ravel()))
        return sparse.csr_array(entries, shape=(count, len(self.node_names)))

    def bus_graph(self, without: str = "") -> Any:
        """Which buses an element joins, leaving out one kind of element."""
        buses = [self.node_bus[e.nodes.max(axis=1)] for e in self.elements if e.kind != without]
        pairs = np.array([(ends[0], other) for ends in buses for other in ends[1:] if ends[0] and other] or [(0, 0)])
        return sparse.csr_array((np.ones(len(pairs)), pairs.T), shape=(self.node_bus.max() + 1,) * 2)

    def zones(self) -> Array:
        """For each node, the number of its part of the network between transformers."""
        return csgraph.connected_components(self.bus_graph(without="transformer"), directed=False)[1][self.node_bus]

    def supply_kva(self) -> Array:
        """For each port, the rating of one phase of its zone's transformers; infinite where none is stated."""
        zone = self.zones()
        rated_a = np.zeros(zone.max() + 1)
        for element in self.elements:
            if element.kind == "transformer":
                rated_a[zone[element.nodes[-1].max()]] += element.rating_a[-1]
        live, back = self.port_ends
        kva = rated_a[zone[live]] * np.abs(self.idle_v[live] - self.idle_v[back]) / 1000
        return np.where(kva > 0, kva, np.inf)

    def with_impedance_errors(self, spread: float, rng: np.random.Generator) -> Self:
        """Each line's impedance multiplied by a log-normal factor."""
        factors = np.exp(spread * rng.standard_normal(len(self.elements)))
        pairs = zip(self.elements, factors, strict=True)
        return replace(self, elements=[replace(e, y_s=e.y_s / f) if e.kind == "line" else e for e, f in pairs])

    def with_wrong_phases(self, share: float, rng: np.random.Generator) -> Self:
        """Some one-phase customers moved to another phase, at the nearest bus that has one."""
        single = np.flatnonzero(np.bincount(self.port_customer)[self.port_customer] == 1)
        numbers = np.array([int(name.rpartition(".")[2]) for name in self.node_names])
        graph, ends = self.bus_graph(without="transformer"), self.port_ends.copy()
        for port in rng.permutation(single)[: round(share * len(single))]:
            live, back = ends[:, port]
            for bus in csgraph.breadth_first_order(graph, self.node_bus[live], False, False):
                there = np.flatnonzero(self.node_bus == bus)
                others = there[(numbers[there] <= 3) & ~np.isin(numbers[there], numbers[[live, back]])]
                returns = there[numbers[there] == numbers[back]] if back else np.array([0])
                if len(others) and len(returns):
                    ends[:, port] = rng.choice(others), returns[0]
                    break
        return replace(self, port_ends=ends)


def _complex(pairs: Any) -> Array:
    return np.asarray(pairs, float).view(complex)


def _active(dss: Any, rating_a: Array | float) -> Element:
    element = dss.CktElement
    nodes = np.reshape(element.NodeRef(), (element.NumTerminals(), -1))
    y_s = _complex(element.YPrim())
    y_s = y_s.reshape(nodes.size, nodes.size).T if y_s.size == nodes.size**2 else np.zeros((nodes.size,) * 2)
    return Element(element.Name().lower(), nodes, y_s, element.NumPhases(), np.full(len(nodes), rating_a))


def _written(dss: Any) -> dict[str, Any]:
    """The properties that the script gave the active object."""
    return {name.lower(): value for name, value in json.loads(dss.Element.ToJSON()).items()}


def _line_ratings(dss: Any) -> dict[str, Array | float]:
    """A rating counts if it is not OpenDSS's default, or if the script wrote the default out."""
    coded = {code.Name().lower() for code in dss.LineCodes if "normamps" in _written(dss)}
    ratings: dict[str, Array | float] = {}
    for line in dss.Lines:
        rating_a, code = line.NormAmps(), line.LineCode().lower()
        if rating_a == DEFAULT_LINE_A and not (code in coded if code else "normamps" in _written(dss)):
            continue
        if rating_a > 0:
            ratings[f"line.{line.Name().lower()}"] = rating_a
    return ratings


def _transformer_ratings(dss: Any) -> dict[str, Array | float]:
    """Each winding's current at its nameplate kVA and kV."""
    ratings: dict[str, Array | float] = {}
    for transformer in dss.Transformers:
        per_kv = 1 if dss.CktElement.NumPhases() == 1 else dss.CktElement.NumPhases() / np.sqrt(3)
        written = _written(dss)
        kva, kv = [], []
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            kva.append(transformer.kVA())
            kv.append(transformer.kV())
        if {"kva", "kvas"} & written.keys() or set(kva) != {DEFAULT_TRANSFORMER_KVA}:
            ratings[f"transformer.{transformer.Name().lower()}"] = np.divide(kva, kv) / per_kv
    return ratings
