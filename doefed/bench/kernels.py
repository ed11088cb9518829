"""The load flow, the envelope step, the dispatch and a whole step, each against its peer. One thread each."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np

from doefed.arrays import Array
from doefed.bench import peers
from doefed.bench.inline import Inline
from doefed.bench.tables import Measured, Options, Row, alternately, study_with
from doefed.bundle import BUNDLE
from doefed.dispatch.aggregator import Aggregator
from doefed.dispatch.planner import Planner
from doefed.dispatch.records import Flexibility
from doefed.envelopes.grid import Belief
from doefed.envelopes.issued import Issued
from doefed.envelopes.operator import FeederOperator
from doefed.envelopes.polygons import Faces
from doefed.envelopes.regions import Preferences, Ranges
from doefed.envelopes.simple import scenarios
from doefed.grid.model import Model

SCENARIOS = 500


def _against_first(ms: dict[str, float]) -> list[Row]:
    ours = next(iter(ms.values()))
    return [{"": name, "ms": each, "times doefed's": each / ours} for name, each in ms.items()]


def _scenarios(ranges: Ranges, step: int = 0) -> Array:
    """The reference feeder's loads are in the order of its customers.csv."""
    return scenarios(ranges, SCENARIOS, 1, 0, step)


def load_flow(options: Options) -> Measured:
    run = Inline(study_with({}))
    s_kva, belief = _scenarios(run.cluster.report(0, True)[0]), Belief(run.operator.feeders[0].grid)
    model = Model(run.study.feeder.model)
    exact_v = peers.opendss_loop(model, s_kva, 1e-10)
    calls: dict[str, Callable[[], Array]] = {"doefed": lambda: np.abs(belief.flow(s_kva).volts)}
    method = f"{SCENARIOS} load flows of the reference feeder, to 1e-6 pu. The error is against OpenDSS at 1e-10 pu."
    if find_spec("power_grid_model"):
        calls |= {f"power-grid-model, {name}": call for name, call in peers.power_grid_model(model, s_kva).items()}
    else:
        method += " Install power-grid-model to time it too."
    calls["OpenDSS, load by load"] = partial(peers.opendss_loop, model, s_kva)
    rows = _against_first(alternately(dict(calls), 1 if options.quick else 15))
    errors = ({"error, pu": float(np.abs(call() - exact_v).max() / 230)} for call in calls.values())
    return Measured("Load flow", method, [row | error for row, error in zip(rows, errors, strict=True)])


def envelopes(options: Options) -> Measured:
    run = Inline(study_with({}, 1 if options.quick else None))
    model, timed = Model(run.study.feeder.model), []
    for step in range(run.study.time.steps):
        ranges, wishes = run.cluster.report(step, True)
        if run.step(step).account.curtailed_kw[run.cluster.doe].sum() > 0.01:
            s_kva = _scenarios(ranges, step)
            calls: dict[str, Callable[[], object]] = {
                "doefed, certified": partial(run.operator.issue, step, ranges, wishes),
                "OpenDSS, load by load": partial(peers.opendss_loop, model, s_kva),
                "OpenDSS, all loads in one call": partial(peers.opendss_batch, model, s_kva),
            }
            timed.append(alternately(calls, 1 if options.quick else 3))
    method = f"The mean of the {len(timed)} steps of the reference study that curtail, against {SCENARIOS} load flows."
    return Measured("Envelopes", method, _against_first({n: float(np.mean([t[n] for t in timed])) for n in timed[0]}))


def _dispatch(run: Inline, planner: Planner, step: int, flexibility: Flexibility) -> int:
    """Returns the number of rounds."""
    last, outcome = Aggregator(run.study).dispatch(step, planner.offer(flexibility), planner.respond)
    planner.close(last)
    return len(outcome.residual_kw)


def dispatch(options: Options) -> Measured:
    run = Inline(study_with({}))
    flexibility = run.negotiable(0)[2]
    planners = {"doefed": run.planner, "cvxpy for each house": peers.CvxpyPlanner(run.study, run.cluster.thermal)}
    calls = {name: partial(_dispatch, run, planner, 0, flexibility) for name, planner in planners.items()}
    rows = _against_first(alternately(dict(calls), 1 if options.quick else 15))
    rounds: list[float] = [call() for call in calls.values()]
    for horizon in (12,) if options.quick else (12, 36):
        keys = {"demand_response.horizon_steps": horizon}
        run = Inline(study_with(keys, 2 if options.quick else None, BUNDLE / "examples/heatwave.toml"))
        counts = [len(run.step(step).outcome.residual_kw) for step in range(run.study.time.steps)]
        ms = 1000 * run.dispatch_s / np.count_nonzero(counts)
        rows.append({"": f"doefed, heatwave, horizon of {horizon}", "ms": ms})
        rounds.append(float(sum(counts) / np.count_nonzero(counts)))
    for row, count in zip(rows, rounds, strict=True):
        row |= {"rounds": count, "µs a house a round": 1000 * row["ms"] / count / len(run.cluster.doe)}
    return Measured("Dispatch", "A step of 30 houses: the reference study's first, and the heatwave's mean.", rows)


class _OrdinaryOperator:
    """The paper's first stage, with an OpenDSS solve for each scenario."""

    def __init__(self, run: Inline) -> None:
        self._model, self._keys = Model(run.study.feeder.model), run.study.feeder
        self._feeder: FeederOperator = run.operator.feeders[0]

    def issue(self, step: int, ranges: Ranges, _: Preferences) -> tuple[Faces, list[Issued]]:
        s_kva, keys = _scenarios(ranges, step), self._keys
        v_pu = peers.opendss_loop(self._model, s_kva) / keys.nominal_v
        kept = ((v_pu >= keys.v_min_pu) & (v_pu <= keys.v_max_pu)).all(axis=0)
        polygons = peers.hulls(s_kva[self._feeder.houses][:, kept if kept.sum() >= 50 else slice(None)])
        return Faces.of(polygons, self._feeder.house_ids), [Issued(polygons, "sampled")]


def whole_step(options: Options) -> Measured:
    ours, theirs = Inline(study_with({})), Inline(study_with({"demand_response.method": "paper"}))
    theirs.operator = _OrdinaryOperator(theirs)  # type: ignore[assignment]
    theirs.planner = peers.CvxpyPlanner(theirs.study, theirs.cluster.thermal)
    steps = 2 if options.quick else ours.study.time.steps
    runs = {"doefed, certified and exact": ours, "the paper's algorithm, in OpenDSS and cvxpy": theirs}
    calls = {name: partial(next, map(run.step, range(steps))) for name, run in runs.items()}
    method = (
        "The median step of the reference study, in one process: houses, envelopes, rounds and ten load flows. "
        "The paper's rounds stop once they converge."
    )
    return Measured("A whole step", method, _against_first(alternately(dict(calls), steps - 1)))
