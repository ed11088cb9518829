"""Where a feeder's buses are drawn, and how far each customer is from its transformer."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from doefed.arrays import Array
from doefed.grid.script import compile_master

METRES = (np.nan, 1609.344, 304.8, 1000, 1, 0.3048, 0.0254, 0.01, 0.001)  # by OpenDSS's number for a length unit
PLACED_SHARE = 0.25  # of buses, for the model's coordinates to be used
MEASURED_SHARE = 0.5  # of lines, for distances to be in metres


class _Branch(NamedTuple):
    ends: list[str]
    kind: str
    length_m: float


@dataclass(frozen=True)
class Layout:
    """Buses are numbered outward from the source, which is 0. Buses that it does not reach are left out.

    Attributes:
        place: each bus's x + jy.
        edges: (edges, 2), the buses that a line or transformer joins.
        load_bus: by load name in lower case, its bus.
        distance: each bus's path from the transformer that feeds it, or from the source if none does.
        in_metres: whether `distance` is in metres. Where lengths have no unit, it counts lines.
        geographic: whether `place` is from the model's coordinates. Otherwise it is a tree.
    """

    place: Array
    edges: Array
    load_bus: dict[str, int]
    distance: Array
    in_metres: bool
    geographic: bool

    @classmethod
    def of(cls, master: Path, frequency_hz: float | None = None) -> Self:
        dss, _ = compile_master(master, frequency_hz)
        dss("makebuslist")
        branches = _branches(dss)
        dss.Vsources.First()
        number, parent, feeding = _outward(_buses(dss)[0], branches)
        lengths_m = [branch.length_m for branch in branches if branch.kind == "line"]
        in_metres = bool(np.isfinite(lengths_m).sum() >= MEASURED_SHARE * len(lengths_m))
        distance = np.zeros(len(parent))
        for bus, branch in enumerate(feeding, 1):
            if branch.kind != "transformer":
                length = np.nan_to_num(branch.length_m) if in_metres else branch.kind == "line"
                distance[bus] = distance[parent[bus]] + length
        given = np.array([_coordinates(dss, bus) for bus in number])
        geographic = len(np.unique(given[np.isfinite(given)])) >= max(2, PLACED_SHARE * len(given))
        pairs = {(number[ends[0]], number[end]) for ends, *_ in branches if ends[0] in number for end in ends[1:]}
        loads = {load.Name().lower(): _buses(dss)[0] for load in dss.Loads}
        return cls(
            _filled(given, parent) if geographic else _tree(parent),
            np.array(sorted(pairs), int).reshape(-1, 2),
            {name: number[bus] for name, bus in loads.items() if bus in number},
            distance,
            in_metres,
            geographic,
        )


def _buses(dss: Any) -> list[str]:
    """Those of the active element."""
    return list(dict.fromkeys(name.lower().partition(".")[0] for name in dss.CktElement.BusNames()))


def _branches(dss: Any) -> list[_Branch]:
    lengths_m = {f"line.{line.Name().lower()}": line.Length() * METRES[line.Units()] for line in dss.Lines}
    branches, element = [], dss.CktElement
    more = dss.PDElements.First()
    while more:
        name, conductors = element.Name().lower(), range(1, element.NumPhases() + 1)
        is_open = any(all(element.IsOpen(end + 1, each) for each in conductors) for end in range(2))
        if len(ends := _buses(dss)) > 1 and not is_open:
            branches.append(_Branch(ends, name.partition(".")[0], lengths_m.get(name, 0)))
        more = dss.PDElements.Next()
    return branches


def _outward(source: str, branches: list[_Branch]) -> tuple[dict[str, int], list[int], list[_Branch]]:
    """Each bus's number, each bus's parent, and the branch that feeds each bus after the source."""
    touching = defaultdict(list)
    for branch in branches:
        for end in branch.ends:
            touching[end].append(branch)
    number, parent, feeding, queue = {source: 0}, [0], [], [source]
    for bus in queue:
        for branch in touching[bus]:
            for end in branch.ends:
                if end not in number:
                    number[end] = len(queue)
                    queue.append(end)
                    parent.append(number[bus])
                    feeding.append(branch)
    return number, parent, feeding


def _coordinates(dss: Any, bus: str) -> complex:
    dss.Circuit.SetActiveBus(bus)
    return complex(dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else complex(np.nan)


def _filled(given: Array, parent: list[int]) -> Array:
    """A bus with no coordinates is drawn at the one that feeds it."""
    place = given.copy()
    place[0] = given[np.isfinite(given)][0]
    for bus in np.flatnonzero(np.isnan(place)):
        place[bus] = place[parent[bus]]
    return place


def _tree(parent: list[int]) -> Array:
    """Depth runs along x. A bus's longest branch goes straight on, and each other takes a new row."""
    children, reach = defaultdict(list), np.zeros(len(parent))
    for bus in range(len(parent) - 1, 0, -1):
        children[parent[bus]].append(bus)
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
    place, rows, waiting = np.zeros(len(parent), complex), count(1), [(0, True)]
    while waiting:
        bus, straight = waiting.pop()
        if bus:
            place[bus] = complex(place[parent[bus]].real + 1, place[parent[bus]].imag if straight else -next(rows))
        onward = sorted(children[bus], key=lambda child: reach[child])
        waiting += [(child, child == onward[-1]) for child in onward]
    return place.real / max(place.real.max(), 1) + 0.5j * place.imag / max(-place.imag.min(), 1)
