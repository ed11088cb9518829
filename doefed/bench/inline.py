"""The federates' library calls in one process, with no HELICS and no rack. It writes the tables that a run writes."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.aggregator import Aggregator
from doefed.dispatch.planner import Planner
from doefed.dispatch.records import Flexibility
from doefed.dispatch.schedule import Schedule
from doefed.envelopes.issued import Issued, Status
from doefed.envelopes.operator import Operator, believed_models
from doefed.envelopes.polygons import Faces, Polygons
from doefed.envelopes.regions import Ranges
from doefed.grid.plant import Plant, load_models
from doefed.houses.cluster import Cluster
from doefed.houses.population import Population
from doefed.results.folder import ResultsFolder
from doefed.results.recording import Recording
from doefed.results.records import CustomerTable, Sample, Step
from doefed.study.keys import Study
from doefed.study.roster import Roster
from doefed.study.split import Share


class Inline:
    def __init__(self, study: Study) -> None:
        self.study, sites = study, study.sites()
        population = Population.of(study, [Share(site, 0, 1) for site in sites])
        self.roster = Roster.of(population.id, population.customers, study.feeder.nominal_v)
        self.cluster, self.schedule, self.aggregator = Cluster(study, population), Schedule(study), Aggregator(study)
        self.planner = Planner(study, self.cluster.thermal)
        self.operator = Operator(study, sites, believed_models(study, sites), self.roster)
        self.plant = Plant(study, sites, load_models(sites), self.roster)
        self._houses = self.roster.take(self.cluster.doe)
        self.dispatch_s = 0.0

    def negotiable(self, step: int) -> tuple[Ranges, list[Issued], Flexibility]:
        """A step up to its rounds."""
        cluster, houses = self.cluster, self._houses
        ranges, preferences = cluster.report(step, self.schedule.steered(step))
        faces, issued = self.operator.issue(step, ranges, preferences)
        normal = faces.a_p + 1j * faces.a_q
        polygons = Polygons.from_faces(len(houses.id), houses.rows_of(faces.id), normal, faces.b)
        return ranges, issued, cluster.accept(polygons)

    def step(self, step: int) -> Step:
        """Steps must be taken in order."""
        ranges, issued, flexibility = self.negotiable(step)
        cluster, planner, houses = self.cluster, self.planner, self._houses
        began = time.process_time()
        last, outcome = self.aggregator.dispatch(step, planner.offer(flexibility), planner.respond)
        ac_kw = planner.close(last)
        self.dispatch_s += time.process_time() - began
        samples = [self._sample(sample, ac_kw) for sample in self.study.time.samples(step)]
        if self.study.field.feedback:
            s_kva, voltage_v = np.transpose([s.s_kva for s in samples]), np.transpose([s.voltage_v for s in samples])
            self.operator.learn(s_kva, self.plant.ports, voltage_v)
        account, in_force = cluster.finish()
        return Step(ranges, Status.of(issued), outcome, samples, account, Faces.of(in_force, houses.id))

    def _sample(self, sample: int, ac_kw: Array) -> Sample:
        s_kva = self.cluster.live(ac_kw).net_kva
        voltage_v, head = self.plant.solve(sample, s_kva)
        if inverters := self.cluster.outlook.inverters:
            customer = self.roster.rows_of(self.plant.ports.id)
            inverters.observe(np.bincount(customer, voltage_v) / np.bincount(customer) * 230 / self.roster.nominal_v)
        return Sample(s_kva, voltage_v, head, None, None)

    def run(self, out: Path) -> dict[str, Any]:
        """Write a results folder, and return its summary."""
        folder, customers = ResultsFolder(out), CustomerTable(**self.cluster.customers.columns())
        folder.open(self.study)
        recording = Recording(self.study, folder.path, self.roster, customers, self.plant.ports, None)
        for number in range(self.study.time.steps):
            recording.add(self.step(number))
        folder.close("complete", "")
        return folder.summary()
