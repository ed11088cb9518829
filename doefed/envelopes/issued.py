"""A step's envelopes, with what is recorded about them."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import Polygons


class Issued(NamedTuple):
    polygons: Polygons
    status: str  # the method's name, or "fallback"
    binding: str = ""  # the limit that is nearest to being broken, if it shaped the envelopes
    excess: float = np.nan  # that limit's worst excess
    jain: float = np.nan
    kept: Array | None = None  # `sampled`: which scenarios were safe
    distrusted: int = 0


class Status(NamedTuple):
    """What the DNSP says of each of its feeders in a step."""

    envelope_status: Array
    binding_limit: Array
    binding_excess: Array
    jain_index: Array
    distrusted: Array
    kept: Array  # a letter for each scenario: k if it was kept, x if not

    @classmethod
    def of(cls, issued: list[Issued]) -> "Status":
        kept = ["" if each.kept is None else "".join(np.where(each.kept, "k", "x")) for each in issued]
        rows = [(each.status, each.binding, each.excess, each.jain, each.distrusted) for each in issued]
        return cls._make(np.array(column) for column in (*zip(*rows, strict=True), kept))


def jain_index(shares: Array) -> float:
    """1 when all are equal, down to 1/n when one has everything."""
    squares = float(shares @ shares)
    return float(shares.sum()) ** 2 / (len(shares) * squares) if squares else 1.0
