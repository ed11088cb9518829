"""Missing values: refused, or filled as the study says."""

from collections.abc import Iterator, Sequence

import numpy as np

from doefed.arrays import Array
from doefed.errors import listing
from doefed.series.clock import duration, shown
from doefed.series.recording import Block, Recording, Request
from doefed.tables.table import raise_any

_FILLED = {"hold": "the value before", "linear": "a straight line", "zero": "zero"}


def without_gaps(
    block: Block, meters: Sequence[str], needed_s: tuple[int, int], recording: Recording, request: Request
) -> Array:
    """The block's values with no NaN. A gap outside the needed times is no fault, and holds its neighbour."""
    values, edges_s = block.values, block.edges_s
    policy = request.profiles.gaps
    if policy == "zero" and request.quantity not in ("load", "pv"):
        policy = "hold"  # nobody means 0 °C or 0 pu
    faults: dict[tuple[int, int], list[str]] = {}
    filled = 0
    for column in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
        for first, stop in _runs(np.isnan(values[:, column])):
            needed = edges_s[first] < needed_s[1] and edges_s[stop] > needed_s[0]
            too_long = edges_s[stop] - edges_s[first] > request.profiles.max_gap_s
            if needed and (policy == "refuse" or too_long or stop - first == len(values)):
                faults.setdefault((first, stop), []).append(meters[column])
            else:
                _fill(values[:, column], edges_s, first, stop, policy if needed else "hold")
                filled += bool(needed)
    raise_any([_fault(block, *run, names, recording, request) for run, names in sorted(faults.items())])
    if filled:
        recording.note(f"{filled:,} {'gap' if filled == 1 else 'gaps'} filled with {_FILLED[policy]}")
    return values


def _runs(missing: Array) -> Iterator[tuple[int, int]]:
    changes = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
    return zip(changes[::2], changes[1::2], strict=True)


def _fill(column: Array, edges_s: Array, first: int, stop: int, policy: str) -> None:
    neighbours = [row for row in (first - 1, stop) if 0 <= row < len(column)]
    if policy == "zero":
        column[first:stop] = 0
    elif policy == "hold":
        column[first:stop] = column[neighbours[0]]
    else:
        middles_s = (edges_s[first:stop] + edges_s[first + 1 : stop + 1]) / 2
        anchors_s = [(edges_s[row] + edges_s[row + 1]) / 2 for row in neighbours]
        column[first:stop] = np.interp(middles_s, anchors_s, column[neighbours])


def _fault(block: Block, first: int, stop: int, meters: list[str], recording: Recording, request: Request) -> str:
    from_s, to_s = block.edges_s[first], block.edges_s[stop]
    remedy = 'Fill the gap, or set profiles.gaps to "hold" or "linear".'
    if request.profiles.gaps != "refuse":
        remedy = f"Gaps of over {duration(request.profiles.max_gap_s)} are not filled; raise profiles.max_gap_s."
    if stop - first == len(block.values):
        remedy = f"Use other data, or name a day that has some with {request.key('day')}."
    return (
        f"{block.place(first) or recording.name}: no value for {listing(meters, 3)} from "
        f"{shown(from_s, recording.zone)} to {shown(to_s, recording.zone)}. {remedy}"
    )
