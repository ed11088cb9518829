"""The envelopes in a results folder, with each step's status."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doefed.arrays import Array
from doefed.audit.reach import corners
from doefed.envelopes.polygons import Polygons
from doefed.errors import InputError, listing
from doefed.results.reading import Results


def require_envelopes(results: Results) -> None:
    if not results.summary["steps_done"]:
        raise InputError(f"{results.path}: the run finished no step ({results.status}). Run the study to its end.")
    if results.study.results.detail == "totals":
        raise InputError(
            f'{results.path} holds no envelopes, as results.detail is "totals". '
            "Run the study again with --set results.detail=steps."
        )


def by_feeder(results: Results, table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table's rows for each of the study's feeders."""
    if "feeder" not in table:
        return [table]
    rows = table.groupby("feeder", sort=False).indices
    return [table.iloc[rows.get(site.name, slice(0))] for site in results.study.sites()]


def statuses(results: Results) -> Iterator[list[str]]:
    """For each step, each feeder's `envelope_status`."""
    for _, table in results.by_step("feeders" if results.has("feeders") else "steps", ["envelope_status"]):
        yield table["envelope_status"].tolist()


def envelope_corners(results: Results, step: int, faces: pd.DataFrame, houses: pd.Index) -> Array:
    """(corners, houses), from one feeder's rows of one step."""
    house = houses.get_indexer(pd.Index(faces["customer"]))
    a_p, a_q, b = (faces[name].to_numpy(float)[house >= 0] for name in ("a_p", "a_q", "b"))
    corners_kva = corners(Polygons.from_faces(len(houses), house[house >= 0], a_p + 1j * a_q, b))
    if len(faulty := np.flatnonzero(~np.isfinite(corners_kva).all(axis=0))):
        raise InputError(
            f"{results.path}: at {results.study.time.step_start(step).isoformat()}, the envelope of "
            f"{listing(houses[faulty])} is missing, empty or unbounded. Restore the envelopes table, or run again."
        )
    return corners_kva
