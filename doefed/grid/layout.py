"""Where a feeder's buses are drawn, and how far each customer is from the transformer."""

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
        distance: each bus's path from the last transformer that feeds every load, or else from the source.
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
        loads = {load.Name().lower(): _buses(dss)[0] for load in dss.Loads}
        load_bus = {name: number[bus] for name, bus in loads.items() if bus in number}
        loads_beyond = _beyond(parent, list(load_bus.values()))
        lengths_m = [branch.length_m for branch in branches if branch.kind == "line"]
        in_metres = bool(np.isfinite(lengths_m).sum() >= MEASURED_SHARE * len(lengths_m))
        given = np.array([_coordinates(dss, bus) for bus in number])
        geographic = len(np.unique(given[np.isfinite(given)])) >= max(2, PLACED_SHARE * len(given))
        pairs = {(number[ends[0]], number[end]) for ends, *_ in branches if ends[0] in number for end in ends[1:]}
        return cls(
            _filled(given, parent) if geographic else _tree(parent, loads_beyond),
            np.array(sorted(pairs), int).reshape(-1, 2),
            load_bus,
            _distances(parent, feeding, loads_beyond, in_metres),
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


def _beyond(parent: list[int], buses: list[int]) -> Array:
    """How many of `buses` each bus is or feeds."""
    beyond = np.bincount(np.array(buses, int), minlength=len(parent))
    for bus in range(len(parent) - 1, 0, -1):
        beyond[parent[bus]] += beyond[bus]
    return beyond


def _distances(parent: list[int], feeding: list[_Branch], loads_beyond: Array, in_metres: bool) -> Array:
    distance = np.zeros(len(parent))
    for bus, branch in enumerate(feeding, 1):
        if branch.kind != "transformer" or loads_beyond[bus] < loads_beyond[0]:
            length = np.nan_to_num(branch.length_m) if in_metres else branch.kind == "line"
            distance[bus] = distance[parent[bus]] + length
    return distance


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


def _tree(parent: list[int], loads_beyond: Array) -> Array:
    """Each fork or customer moves one place along x. The branch with most loads goes straight on; others take new rows.

    A branch with no load is drawn at the bus that it leaves.
    """
    children = defaultdict(list)
    for bus in np.flatnonzero(loads_beyond)[1:]:
        children[parent[bus]].append(bus)
    place, rows, waiting = np.full(len(parent), complex(np.nan)), count(1), [(0, 0j)]
    while waiting:
        bus, start = waiting.pop()
        onward = sorted(children[bus], key=lambda child: loads_beyond[child])
        only_passes = not bus or (len(onward) == 1 and loads_beyond[onward[0]] == loads_beyond[bus])
        place[bus] = complex(start.real + (not only_passes), -next(rows) if np.isnan(start.imag) else start.imag)
        waiting += [
            (child, place[bus] if child == onward[-1] else complex(place[bus].real, np.nan)) for child in onward
        ]
    place = _filled(place, parent)
    return place.real / max(place.real.max(), 1) + 0.5j * place.imag / max(-place.imag.min(), 1)
