"""The network operator: each feeder's envelopes by the study's method."""

from typing import TypeVar

import numpy as np

from doefed.arrays import Array, stream
from doefed.envelopes import simple
from doefed.envelopes.certified import certify
from doefed.envelopes.concessions import Concessions
from doefed.envelopes.feedback import Estimator, Trust
from doefed.envelopes.grid import Belief, Grid
from doefed.envelopes.issued import Issued
from doefed.envelopes.polygons import Faces, Polygons
from doefed.envelopes.regions import Preferences, Ranges
from doefed.grid.circuit import Circuit
from doefed.grid.limits import BASE_V
from doefed.grid.model import Model
from doefed.grid.plant import load_models
from doefed.grid.records import Ports
from doefed.study.keys import Site, Study
from doefed.study.roster import Roster

Columns = TypeVar("Columns", Ranges, Preferences)


def _take(columns: Columns, rows: Array) -> Columns:
    return type(columns)(*(column[rows] for column in columns))


def believed_models(study: Study, sites: list[Site]) -> list[Model]:
    return load_models([site._replace(model=study.field.dnsp_model or site.model) for site in sites])


class Operator:
    """Arrays in and out are in the roster's order; preferences are for its DOE houses alone."""

    def __init__(self, study: Study, sites: list[Site], models: list[Model], roster: Roster) -> None:
        grids: dict[tuple, Grid] = {}
        erring = study.field.impedance_error_pct or study.field.wrong_phase_share
        self.feeders = []
        for site, model in zip(sites, models, strict=True):
            rows = roster.rows_for(site, model.customers)
            key = (model, site.source_pu, roster.nominal_v[rows].tobytes(), erring and site.number)
            if key not in grids:
                grids[key] = Grid.of(
                    _believed(study, site, model), model.customers, roster.nominal_v[rows], study.feeder
                )
            self.feeders.append(FeederOperator(study, site, grids[key], roster, rows))

    def issue(self, step: int, ranges: Ranges, wishes: Preferences | None) -> tuple[Faces, list[Issued]]:
        issued = [feeder.issue(step, ranges, wishes) for feeder in self.feeders]
        faces = [Faces.of(each.polygons, feeder.house_ids) for feeder, each in zip(self.feeders, issued, strict=True)]
        return Faces(*np.hstack(faces)), issued

    def learn(self, s_kva: Array, ports: Ports, voltage_v: Array) -> None:
        """From a step's (customers, samples) injections and (ports, samples) voltages."""
        order = np.argsort(ports.id, kind="stable")
        for feeder in self.feeders:
            feeder.learn(s_kva, ports.id[order], order, voltage_v)


def _believed(study: Study, site: Site, model: Model) -> Circuit:
    model.set_source(site.source_pu)
    circuit, field = Circuit.of(model), study.field
    if field.impedance_error_pct:
        errors = stream(study.seed, "impedance", site.number)
        circuit = circuit.with_impedance_errors(field.impedance_error_pct / 100, errors)
    if field.wrong_phase_share:
        circuit = circuit.with_wrong_phases(field.wrong_phase_share, stream(study.seed, "phases", site.number))
    return circuit


class FeederOperator:
    def __init__(self, study: Study, site: Site, grid: Grid, roster: Roster, rows: Array) -> None:
        self._study, self._site, self.grid, self._rows, self._roster = study, site, grid, rows, roster.take(rows)
        self.houses = np.flatnonzero(self._roster.kind == "doe")
        self.house_ids = self._roster.id[self.houses]
        self._wish_rows = (np.cumsum(roster.kind == "doe") - 1)[rows[self.houses]]
        self._trust, self._estimator = Trust(len(self.houses)), None
        if study.field.feedback:
            count = max(round(study.field.metered_share * len(rows)), 1)
            metered = stream(study.seed, "metered", site.number).permutation(len(rows)) < count
            self._estimator = Estimator(grid, metered[grid.network.port_customer], study.time.step_s)

    def issue(self, step: int, ranges: Ranges, wishes: Preferences | None) -> Issued:
        keys, houses, roster = self._study.envelopes, self.houses, self._roster
        belief = self._estimator.belief() if self._estimator else Belief(self.grid)
        self._ranges = ranges = _take(ranges, self._rows)
        if keys.method == "certified":
            assert wishes is not None
            issued = self._certified(belief, ranges, _take(wishes, self._wish_rows))
        elif keys.method == "uniform":
            limits_kw = roster.export_limit_kw[houses], roster.import_limit_kw[houses]
            issued = simple.uniform(belief, ranges, houses, *limits_kw, keys.export_limit_kw)
        elif keys.method == "sampled":
            by_id = np.argsort(roster.id)
            s_kva = simple.scenarios(_take(ranges, by_id), keys.scenarios, self._study.seed, self._site.number, step)
            issued = simple.sampled(belief, s_kva[np.argsort(by_id)], houses, keys)
        else:
            issued = simple.static(keys, len(houses))
        self._issued = issued.polygons
        return issued._replace(distrusted=int(self._trust.distrusted.sum()))

    def concessions(self, ranges: Ranges, wishes: Preferences, trusted: Array | slice = slice(None)) -> Concessions:
        """From this feeder's own ranges and preferences, in its model's order."""
        houses = self.houses[trusted]
        limits_kw = self._roster.export_limit_kw[houses], self._roster.import_limit_kw[houses]
        return Concessions.of(ranges, houses, wishes, *limits_kw, self._study.envelopes.room_value)

    def _certified(self, belief: Belief, ranges: Ranges, wishes: Preferences) -> Issued:
        """A distrusted house is given the default limit, and planned for as if it might do anything."""
        distrusted, default_kw = self._trust.distrusted, self._study.field.default_export_kw
        trusted, wild = np.flatnonzero(~distrusted), self.houses[distrusted]
        ranges.p_min_kw[wild] = np.minimum(ranges.p_min_kw[wild], default_kw)
        issued = certify(
            belief, self.concessions(ranges, _take(wishes, trusted), trusted), self._study.envelopes.fairness
        )
        if not len(wild):
            return issued
        house, normal, bound = issued.polygons.faces()
        default = Polygons.limits(np.full(len(distrusted), default_kw), self._roster.import_limit_kw[self.houses])
        polygons = Polygons.from_faces(len(distrusted), trusted[house], normal, bound)
        return issued._replace(polygons=polygons.unless(distrusted, default))

    def learn(self, s_kva: Array, sorted_ids: Array, sorted_ports: Array, voltage_v: Array) -> None:
        assert self._estimator
        customer, s_kva = self.grid.network.port_customer, s_kva[self._rows]
        # A meter belongs to a customer, whichever phase the DNSP believes it is on.
        within = np.arange(len(customer)) - np.searchsorted(customer, customer)
        first, end = (np.searchsorted(sorted_ids, self._roster.id[customer], side) for side in ("left", "right"))
        measured_v = voltage_v[sorted_ports[np.minimum(first + within, end - 1)]]
        self._estimator.learn(s_kva, measured_v * (BASE_V / self._roster.nominal_v[customer])[:, None])
        self._trust.learn(self._issued, s_kva[self.houses].real, self._ranges.p_max_kw[self.houses])
