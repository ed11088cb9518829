"""Auditing a results folder, step by step."""

import os
from collections.abc import Callable

import numpy as np

from doefed.audit.cases import Case, Feeder, cases, metered_kva, open_feeders
from doefed.audit.central import least_curtailment_kw
from doefed.audit.fallback import evidence
from doefed.audit.findings import Audit, Evidence, Fallback, Step, Worst, keep_worst
from doefed.audit.houses import Houses
from doefed.audit.recorded import by_feeder, require_envelopes
from doefed.audit.search import Peak, Search
from doefed.grid.limits import BASE_V, CURRENT, KINDS, UNBALANCE
from doefed.grid.model import Diverged
from doefed.results.reading import Results


def audit_results(
    results: Results | str | os.PathLike[str], *, opf: bool = True, progress: Callable[[], None] = lambda: None
) -> Audit:
    """Search every finished step's envelopes in OpenDSS. `progress` is called after each feeder in each step."""
    results = results if isinstance(results, Results) else Results(results)
    require_envelopes(results)
    time, feeders = results.study.time, open_feeders(results)
    audit = Audit(time.step_h, opf, replay_error_v=_replay_error_v(results, feeders))
    for case in cases(results, feeders):
        if case.step == len(audit.steps):
            audit.steps.append(Step(time.step_start(case.step)))
        houses = Houses(case)
        _search(audit, case, houses)
        if opf:
            _compare(audit.steps[-1], least_curtailment_kw(case, houses), houses)
        progress()
    return audit


def _search(audit: Audit, case: Case, houses: Houses) -> None:
    step, feeder = audit.steps[-1], case.feeder
    found: list[tuple[Worst, Peak]] = []
    collapsed = False
    for source_pu in case.source_extremes_pu:
        feeder.probe.set_source(source_pu)
        search = Search(feeder.probe, case.reach)
        found += [(_described(case, peak, source_pu), peak) for peak in search.worst.values()]
        collapsed |= search.collapsed
    found.sort(key=lambda pair: -pair[0].excess)
    for worst, peak in found:
        if all(worst.excess > other.excess for other in audit.worst.values()):
            audit.point_kva = dict(zip(feeder.names, peak.s_kva.tolist(), strict=True))
        keep_worst(step.worst, worst)
        keep_worst(audit.worst, worst)
    broken = bool(found) and found[0][0].broken
    if broken or collapsed:
        step.broken.append(case.status)
    step.collapsed |= collapsed
    if case.status == "fallback":
        shown = Evidence("undecided" if collapsed else "issued_hold")
        if broken:
            feeder.probe.set_source(found[0][0].source_pu)
            shown = evidence(case, houses, found[0][1])
        step.fallback = True
        audit.fallbacks.append(Fallback(step.time, feeder.site.name, shown))


def _described(case: Case, peak: Peak, source_pu: float | None) -> Worst:
    probe = case.feeder.probe
    limits, kind = probe.limits, probe.limits.kind[peak.limit]
    if kind == UNBALANCE:
        value, limit = 100 * peak.size / peak.reference, 100 * limits.ratio[peak.limit]
    else:
        scale = (
            1 if kind == CURRENT else probe.nominal_v[probe.model.port_customer[limits.quantity[peak.limit]]] / BASE_V
        )
        value, limit = peak.size * scale, abs(limits.bound[peak.limit]) * scale
    where = str(limits.place[peak.limit]), case.feeder.site.name, case.study.time.step_start(case.step)
    return Worst(KINDS[kind], float(value), float(limit), peak.excess, *where, source_pu)


def _compare(step: Step, opf_curtailed_kw: float | None, houses: Houses) -> None:
    if opf_curtailed_kw is None:
        step.opf_unsolved += 1
        return
    step.doe_pv_kw += float(houses.available_kw.sum())
    step.curtailed_kw += float(houses.curtailed_kw.sum())
    step.opf_curtailed_kw += opf_curtailed_kw


def _replay_error_v(results: Results, feeders: list[Feeder]) -> float | None:
    """Solve the run's first sample again, which shows a model that has changed since. A rack's voltages are its own."""
    if results.study.rtds.mode == "plant":
        return None
    tables = (next(results.by_step(name))[1] for name in ("meters", "head"))
    first = (by_feeder(results, table[table["time"] == results.study.time.start]) for table in tables)
    errors_v = []
    for feeder, meters, head in zip(feeders, *first, strict=True):
        feeder.probe.set_source(next(iter(head["source_pu"].dropna()), None))
        try:
            port_v = np.abs(feeder.probe.solve(metered_kva(meters, feeder.names)).port_v)
        except Diverged:
            port_v = np.zeros(len(feeder.probe.model.port_customer))
        customer = feeder.names.get_indexer(meters["customer"])
        difference_v = np.bincount(feeder.probe.model.port_customer, port_v) - np.bincount(
            customer, meters["voltage_v"]
        )
        errors_v.append(np.abs(difference_v).max())
    return float(max(errors_v))
