"""Where the default map measures: the customers nearest to a few places spread over the feeder."""

from collections import defaultdict, deque
from typing import TYPE_CHECKING

import numpy as np

from doefed.arrays import Array

if TYPE_CHECKING:
    from doefed.grid.model import Model

PLACES = 13
PHASES = 3
FAR = 1 << 30

Graph = dict[str, list[str]]


def spread_ports(model: "Model") -> list[int]:
    """A port on each phase at the feeder's head, at its branches' ends and between them; all ports if they are few."""
    if len(model.port_phase) <= PLACES * PHASES:
        return list(range(len(model.port_phase)))
    graph, nodes = _graph(model), model.dss.Circuit.YNodeOrder()
    buses = [_bus(nodes[(first or second) - 1]) for first, second in model.port_ends.T]
    chosen: set[int] = set()
    for hops in _places(graph, _source_bus(model), buses):
        for phase in np.unique(model.port_phase):
            free = [port for port in np.flatnonzero(model.port_phase == phase).tolist() if port not in chosen]
            chosen.update(sorted(free, key=hops.__getitem__)[:1])
    return sorted(chosen)


def _places(graph: Graph, source: str, buses: list[str]) -> list[Array]:
    """For each place, the hops to every port. Each is the farthest from those before it, and branch ends go first."""

    def hops_from(bus: str) -> Array:
        hops = _search(graph, bus)[0]
        return np.array([hops.get(other, FAR) for other in buses])

    is_end = _branch_ends(graph, source, buses)
    places = [hops_from(buses[int(np.argmin(hops_from(source)))])]
    while len(places) < PLACES:
        apart = np.min(places, axis=0)
        ends_apart = apart * is_end
        places.append(hops_from(buses[int(np.argmax(ends_apart if ends_apart.any() else apart))]))
    return places


def _branch_ends(graph: Graph, source: str, buses: list[str]) -> Array:
    """Which of the buses have none of the others beyond them."""
    fed_from, passed = _search(graph, source)[1], set()
    for bus in buses:
        while bus in fed_from and fed_from[bus] not in passed:
            bus = fed_from[bus]
            passed.add(bus)
    return np.array([bus not in passed for bus in buses])


def _search(graph: Graph, start: str) -> tuple[dict[str, int], dict[str, str]]:
    """Each bus's hops from the start, and the bus before it on the way."""
    hops, before, queue = {start: 0}, {}, deque([start])
    while queue:
        bus = queue.popleft()
        for neighbour in graph[bus]:
            if neighbour not in hops:
                hops[neighbour], before[neighbour] = hops[bus] + 1, bus
                queue.append(neighbour)
    return hops, before


def _graph(model: "Model") -> Graph:
    graph: Graph = defaultdict(list)
    more = model.dss.PDElements.First()
    while more:
        first, *others = map(_bus, model.dss.CktElement.BusNames())
        for other in others:
            graph[first].append(other)
            graph[other].append(first)
        more = model.dss.PDElements.Next()
    return graph


def _source_bus(model: "Model") -> str:
    model.dss.Vsources.First()
    return _bus(model.dss.CktElement.BusNames()[0])


def _bus(node: str) -> str:
    return node.split(".")[0].lower()
