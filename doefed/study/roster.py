"""What the network's side knows of its customers: who they are, and their connection agreements."""

from typing import NamedTuple, Self

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, listing
from doefed.study.customers import Customers
from doefed.study.keys import Site
from doefed.study.split import IDS_PER_FEEDER


class Roster(NamedTuple):
    id: Array
    customer: Array
    kind: Array
    nominal_v: Array
    export_limit_kw: Array  # of a DOE house; otherwise zero
    import_limit_kw: Array

    @classmethod
    def of(cls, ids: Array, customers: Customers, nominal_v: float) -> Self:
        doe = customers.kind == "doe"
        limits_kw = (np.where(doe, limit_kw, 0) for limit_kw in (customers.export_limit_kw, customers.import_limit_kw))
        return cls(
            ids, customers.customer, customers.kind, np.nan_to_num(customers.nominal_v, nan=nominal_v), *limits_kw
        )

    def take(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in self))

    def rows_for(self, site: Site, loads: list[str]) -> Array:
        """The row of each of a feeder's supplied loads, in the model's order."""
        rows = np.flatnonzero(self.id // IDS_PER_FEEDER == site.number)
        by_name = dict(zip(self.customer[rows], rows, strict=True))
        if missing := [name for name in loads if name not in by_name]:
            raise InputError(f"{site.customers}: no row for {listing(missing)}, supplied in {site.model}. Add them.")
        if unknown := sorted(by_name.keys() - set(loads)):
            raise InputError(f"{site.customers}: {listing(unknown)}: no supplied load in {site.model}. Remove them.")
        return np.array([by_name[name] for name in loads])

    def rows_of(self, ids: Array) -> Array:
        """The row with each id, or -1."""
        if not len(self.id):
            return np.full(len(ids), -1)
        order = np.argsort(self.id)
        rows = order[np.minimum(np.searchsorted(self.id, ids, sorter=order), len(order) - 1)]
        return np.where(self.id[rows] == ids, rows, -1)
