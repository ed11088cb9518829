import cvxpy as cp
import numpy as np
import pytest
from support import fleet, flexibility_of, study_of

from doefed.bench.inline import Inline
from doefed.dispatch.aggregator import Aggregator
from doefed.dispatch.controllers import Exact
from doefed.dispatch.planner import Planner
from doefed.dispatch.records import CAUSES
from doefed.dispatch.schedule import PHASES, Schedule, regulation

PRICES = (-1000, 0, 25, 300, 17_500)
MARKET = "demand_response.setpoint=helics"


def dispatched(study, thermal, flexibility, place):
    """Each house's power and the outcome, for a set-point at a place from 0 to 1 across the offer."""
    planner = Planner(study, thermal)
    offer = planner.offer(flexibility)
    setpoint_kw = offer.low_kw + place * (offer.high_kw - offer.low_kw)
    last, outcome = Aggregator(study).dispatch(0, offer, planner.respond, setpoint_kw)
    return planner.close(last), outcome


def is_feasible(ac_kw, flexibility):
    return (ac_kw >= flexibility.low_kw - 1e-12).all() and (ac_kw <= flexibility.high_kw + 1e-12).all()


@pytest.mark.parametrize("count", [30, 30_000])
@pytest.mark.parametrize("price", PRICES)
def test_a_setpoint_inside_the_offer_is_met_exactly(count, price):
    rng, study = np.random.default_rng(count), study_of(MARKET)
    thermal = fleet(rng, count)
    for place in (0, 1e-7, 0.01, 0.4, 0.99, 1 - 1e-7, 1):
        flexibility = flexibility_of(rng, thermal, price)
        ac_kw, outcome = dispatched(study, thermal, flexibility, place)
        assert abs(ac_kw.sum() - outcome.setpoint_kw) <= 1e-4
        assert is_feasible(ac_kw, flexibility)
        assert len(outcome.residual_kw) < 30


@pytest.mark.parametrize("rounds", [1, 2, 3])
@pytest.mark.parametrize("horizon", [1, 6])
def test_rounds_that_are_cut_short_still_end_feasible_and_exact(rounds, horizon):
    rng = np.random.default_rng(rounds)
    study = study_of(MARKET, f"demand_response.max_rounds={rounds}", f"demand_response.horizon_steps={horizon}")
    thermal = fleet(rng, 30)
    flexibility = flexibility_of(rng, thermal, 5000, horizon)
    ac_kw, outcome = dispatched(study, thermal, flexibility, 0.15)
    assert len(outcome.residual_kw) <= rounds
    assert is_feasible(ac_kw, flexibility)
    assert ac_kw.sum() == pytest.approx(outcome.setpoint_kw, abs=1e-4)


def test_a_setpoint_outside_the_offer_gets_the_nearest_power_and_a_cause():
    rng, study = np.random.default_rng(1), study_of(MARKET)
    thermal = fleet(rng, 200)
    flexibility = flexibility_of(rng, thermal, 50)
    low_kw, high_kw, comfort_kw = flexibility.low_kw.sum(), flexibility.high_kw.sum(), flexibility.comfort_kw[0].sum()
    cases = [
        ((low_kw + comfort_kw) / 2, low_kw, "envelope"),
        (comfort_kw / 2, low_kw, "comfort"),
        (thermal.rated_kw.sum() + 1, high_kw, "rating"),
    ]
    for setpoint_kw, nearest_kw, cause in cases:
        ac_kw, outcome = dispatched(study, thermal, flexibility, (setpoint_kw - low_kw) / (high_kw - low_kw))
        assert ac_kw.sum() == pytest.approx(nearest_kw, abs=1e-6)
        assert outcome.shortfall_kw == pytest.approx(setpoint_kw - nearest_kw, abs=1e-6)
        assert CAUSES[int(outcome.cause)] == cause


def central_cost(study, thermal, flexibility, targets_kw, first_kw=None):
    """The least cost in $ for one solver that knows every house; or that, once the first step's powers are fixed."""
    step_h, houses = study.time.step_h, study.houses
    ac_kw = cp.Variable(flexibility.price_per_mwh.shape, nonneg=True)
    limits = [cp.sum(ac_kw, axis=1) == targets_kw, ac_kw[0] >= flexibility.low_kw, ac_kw[0] <= flexibility.high_kw]
    if first_kw is not None:
        limits = [cp.sum(ac_kw[1:], axis=1) == targets_kw[1:]] * (len(targets_kw) > 1) + [ac_kw[0] == first_kw]
    cost, indoor_c = cp.sum(cp.multiply(flexibility.price_per_mwh / 1000 * step_h, ac_kw)), flexibility.indoor_c
    for ahead, outdoor_c in enumerate(flexibility.outdoor_c):
        settled_c = outdoor_c - cp.multiply(thermal.settle_c_per_kw, ac_kw[ahead])
        indoor_c = cp.multiply(thermal.keep, indoor_c) + cp.multiply(1 - thermal.keep, settled_c)
        hours = step_h + houses.recovery_s / 3600 * (ahead == len(targets_kw) - 1)
        cost += houses.discomfort_per_c2h * hours * cp.sum_squares(indoor_c - thermal.target_c)
        if ahead:
            limits += [indoor_c >= thermal.low_c, indoor_c <= thermal.high_c, ac_kw[ahead] <= thermal.rated_kw]
    return cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("horizon", [1, 12])
@pytest.mark.parametrize("price", [-1000, 60, 600, 17_500])
def test_the_cost_is_that_of_a_central_solve(horizon, price):
    rng, study = np.random.default_rng(horizon), study_of(f"demand_response.horizon_steps={horizon}")
    thermal = fleet(rng, 30)
    flexibility = flexibility_of(rng, thermal, price, horizon)
    targets_kw = thermal.baseline_kw(32).sum() * rng.uniform(0.75, 1.1, horizon)
    planner = Planner(study, thermal)
    rounds = Exact(study.demand_response, study.time.step_h).rounds(
        planner.offer(flexibility), np.tile(targets_kw, (2, 1))
    )
    with pytest.raises(StopIteration) as ended:
        signal = next(rounds)
        while True:
            signal = rounds.send(planner.respond(signal))
    ac_kw = planner.close(ended.value.value)
    best = central_cost(study, thermal, flexibility, targets_kw)
    assert ac_kw.sum() == pytest.approx(targets_kw[0], abs=1e-4)
    assert central_cost(study, thermal, flexibility, targets_kw, ac_kw) == pytest.approx(best, rel=0.01)


def test_the_papers_controller_settles_off_the_setpoint_by_half_its_price_coefficient():
    rng = np.random.default_rng(0)
    keys = "demand_response.method=paper", "demand_response.max_rounds=200", "demand_response.tolerance=1e-8"
    thermal = fleet(rng, 30)
    flexibility = flexibility_of(rng, thermal, 6000, spread=0)
    ac_kw, outcome = dispatched(study_of(MARKET, *keys), thermal, flexibility, 0.5)
    coefficient = flexibility.price_per_mwh[0, 0] / 1000 / 12
    assert outcome.setpoint_kw - ac_kw.sum() == pytest.approx(coefficient / 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_regulation_has_no_mean_over_an_hour(seed):
    for hour in range(3):
        shares = [regulation(seed, 3600 * hour + 300 * step, 300) for step in range(12)]
        assert np.mean(shares) == pytest.approx(0, abs=1e-12)
        assert 0.5 < np.abs(shares).max() <= 1


def test_an_event_is_unknown_before_its_notice():
    schedule = Schedule(study_of("time.start=2020-12-06T14:00:00+10:00", file="examples/heatwave.toml"))
    phases = [PHASES[schedule.at(step)[0]] for step in range(60)]
    assert phases == ["free"] * 12 + ["notice"] * 12 + ["event"] * 24 + ["rebound"] * 12
    assert PHASES[schedule.at(30, known_at=11)[0]] == "free"


def test_look_ahead_saves_most_of_the_heatwaves_shortfall(tmp_path):
    ahead, myopic = (
        Inline(study_of(*keys, file="examples/heatwave.toml")).run(tmp_path)["figures"]
        for keys in ([], ["demand_response.horizon_steps=1"])
    )
    assert myopic["shortfall_kwh"] > 10
    assert ahead["shortfall_kwh"] <= myopic["shortfall_kwh"] / 5
    assert ahead["degree_hours_outside_comfort"] == 0
    assert ahead["tracking_error_in_offer_kw"] <= 1e-4
    assert ahead["rebound_peak_kw"] <= 0.2 * 60.16
    assert ahead["delivered_kwh"] == pytest.approx(0.4 * ahead["baseline_kwh"] - ahead["shortfall_kwh"], abs=1e-3)
