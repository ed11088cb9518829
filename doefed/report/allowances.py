"""One pass over the `envelopes` table."""

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import Polygons
from doefed.report.clock import spread
from doefed.report.focus import Focus
from doefed.report.run import Run


class Allowances:
    """
    Attributes:
        highest_kw, lowest_kw: each step's spread, over the DOE houses, of the most and least P in their envelopes.
        faces: for each step in focus and house in focus, its rows of a_p, a_q, b.
        reach_kw: (steps in focus, houses in focus, 2), the least and most P in the envelope.
    """

    def __init__(self, run: Run, focus: Focus) -> None:
        position, houses = np.cumsum(run.doe) - 1, int(run.doe.sum())
        highest_kw, lowest_kw, reach_kw = [], [], []
        self.faces: list[list[Array]] = []
        for steps, rows in run.results.blocks("envelopes"):
            count, faces = steps[-1] - steps[0] + 1, rows[["a_p", "a_q", "b"]].to_numpy()
            owner = (steps - steps[0]) * houses + position[run.customers_of(rows)]
            polygons = Polygons.from_faces(count * houses, owner, faces[:, 0] + 1j * faces[:, 1], faces[:, 2])
            reach = np.array([sign * polygons.support(np.full(len(polygons), sign + 0j)) for sign in (-1, 1)])
            reach = np.where(np.isfinite(reach), reach, np.nan).reshape(2, count, houses)
            lowest_kw.append(spread(reach[0]))
            highest_kw.append(spread(reach[1]))
            for step in np.intersect1d(steps, focus.steps) - steps[0]:
                wanted = step * houses + position[focus.houses]
                firsts, ends = (np.searchsorted(owner, wanted, side) for side in ("left", "right"))
                self.faces.append([faces[first:end].copy() for first, end in zip(firsts, ends, strict=True)])
                reach_kw.append(reach[:, step, position[focus.houses]].T)
        self.highest_kw, self.lowest_kw = np.concatenate(highest_kw), np.concatenate(lowest_kw)
        self.reach_kw = np.array(reach_kw)
