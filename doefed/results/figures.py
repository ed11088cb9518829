"""A run's headline figures, kept up step by step in constant memory."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.records import CAUSES, total
from doefed.dispatch.schedule import EVENT, REBOUND
from doefed.houses.links import DEFAULT, UP
from doefed.results.records import Step
from doefed.study.keys import Study
from doefed.study.roster import Roster

MEAN_S = 600
COMFORT_TOLERANCE_C = 1e-6


class Figures:
    def __init__(self, study: Study, roster: Roster, customers: Any, port_customer: Array, rack: Array | None) -> None:
        self._study, self._kind, self._doe = study, roster.kind, roster.kind == "doe"
        self._nominal_v, self._rack_ports = roster.nominal_v[port_customer], rack
        self._band_c = customers.comfort_min_c[self._doe], customers.comfort_max_c[self._doe]
        self._sums: defaultdict[str, float] = defaultdict(int)
        self._extremes: dict[str, float] = {}
        self._rounds: Counter[int] = Counter()
        self._window_pu: list[Array] = []

    def _most(self, name: str, values: Any, sign: int = 1) -> float:
        """Keep the greatest value seen, or the least, and return that of these values."""
        most = sign * float(np.fmax.reduce(float(sign) * np.ravel(values), initial=np.nan))
        if not np.isnan(most):
            self._extremes[name] = sign * max(sign * most, sign * self._extremes.get(name, most))
        return most

    def _add(self, **amounts: Any) -> None:
        for name, amount in amounts.items():
            self._sums[name] += np.sum(amount).item()

    def add(self, step: Step, price_per_mwh: float) -> dict[str, float]:
        """Returns the step's own extremes and totals."""
        self._demand_response(step, price_per_mwh)
        self._rack(step)
        status = step.status.envelope_status
        self._add(certified_steps=(status == "certified").all(), fallback_steps=(status == "fallback").any())
        self._most("distrusted_houses", step.status.distrusted.sum())
        return self._voltages(step) | self._customers(step)

    def _demand_response(self, step: Step, price_per_mwh: float) -> None:
        outcome, step_h, ac_kw = step.outcome, self._study.time.step_h, total(step.account.ac_kw)
        if len(outcome.residual_kw):
            self._rounds[len(outcome.residual_kw)] += 1
        self._most("tracking_error_kw", abs(ac_kw - outcome.setpoint_kw))
        self._most("tracking_error_in_offer_kw", np.nan if outcome.cause else abs(ac_kw - outcome.setpoint_kw))
        shortfall_kwh = abs(outcome.shortfall_kw) * step_h
        self._add(steps_outside_offer=bool(outcome.cause), shortfall_kwh=shortfall_kwh)
        self._add(**{f"shortfall_{c}_kwh": shortfall_kwh * (c == CAUSES[int(outcome.cause)]) for c in CAUSES[1:]})
        saved_kwh = (outcome.baseline_kw - ac_kw) * step_h
        delivered_kwh = saved_kwh * (outcome.phase == EVENT)
        self._add(baseline_kwh=outcome.baseline_kw * step_h * (outcome.phase == EVENT), delivered_kwh=delivered_kwh)
        self._add(delivered_value=delivered_kwh * price_per_mwh / 1000)
        self._add(rebound_kwh=-saved_kwh * (outcome.phase == REBOUND))
        self._most("rebound_peak_kw", ac_kw - outcome.baseline_kw if outcome.phase == REBOUND else np.nan)

    def _voltages(self, step: Step) -> dict[str, float]:
        keys, volts = self._study.feeder, np.array([sample.voltage_v for sample in step.samples])
        v_pu = volts / self._nominal_v
        self._add(
            voltage_samples=np.isfinite(v_pu), samples_outside_limits=(v_pu < keys.v_min_pu) | (v_pu > keys.v_max_pu)
        )
        self._add(voltage_means=0, means_outside_limits=0)
        for sample in v_pu:
            self._window_pu.append(sample)
            if len(self._window_pu) * self._study.time.sample_s >= MEAN_S:
                mean_pu, self._window_pu = np.mean(self._window_pu, axis=0), []
                outside = (mean_pu < keys.v_min_pu) | (mean_pu > keys.v_max_pu)
                self._add(voltage_means=np.isfinite(mean_pu), means_outside_limits=outside)
        self._most("v_min_v", volts, -1)
        self._most("v_max_v", volts)
        return {"v_min_pu": self._most("v_min_pu", v_pu, -1), "v_max_pu": self._most("v_max_pu", v_pu)}

    def _customers(self, step: Step) -> dict[str, float]:
        account, doe, step_h = step.account, self._doe, self._study.time.step_h
        indoor_c, p_kw = account.indoor_c[doe], np.array([sample.s_kva.real for sample in step.samples])
        outside_c = np.maximum(self._band_c[0] - indoor_c, indoor_c - self._band_c[1])
        by_envelope_kw = account.curtailed_kw - account.inverter_loss_kw
        totals = {"doe_pv_kw": float(total(account.pv_kw[doe])), "doe_curtailed_kw": float(total(by_envelope_kw[doe]))}
        self._add(
            degree_hours_outside_comfort=total(outside_c[outside_c > COMFORT_TOLERANCE_C]) * step_h,
            doe_pv_kwh=totals["doe_pv_kw"] * step_h,
            doe_curtailed_kwh=totals["doe_curtailed_kw"] * step_h,
            non_doe_pv_kwh=total(account.pv_kw[~doe]) * step_h,
            non_doe_curtailed_kwh=total(by_envelope_kw[~doe]) * step_h,
            inverter_loss_kwh=total(account.inverter_loss_kw) * step_h,
            import_breach_samples=p_kw[:, ~doe] < -self._study.envelopes.static_import_kw,
            samples_outside_range=account.outside_range.astype(int),
            samples_outside_envelope=account.outside_envelope.astype(int),
            house_steps_without_link=account.link != UP,
            house_steps_on_default=account.link == DEFAULT,
        )
        self._most("houses_on_default", (account.link == DEFAULT).sum())
        self._most("doe_export_max_kw", p_kw[:, doe])
        extremes = {"indoor_min_c": self._most("indoor_min_c", indoor_c, -1)}
        return extremes | {"indoor_max_c": self._most("indoor_max_c", indoor_c)} | totals

    def _rack(self, step: Step) -> None:
        for sample in step.samples:
            if sample.link is not None and sample.rack_v is not None:
                self._most("rack_late_max_s", sample.link.late_s)
                self._add(rack_stale_samples=sample.link.stale != 0, rack_missed_deadlines=sample.link.missed != 0)
                if self._study.rtds.mode == "shadow":
                    self._most("rack_difference_v", np.abs(sample.rack_v - sample.voltage_v[self._rack_ports]))

    def headlines(self) -> dict[str, float]:
        """A figure that does not apply is left out."""
        figures = {"customers": len(self._kind), "doe_houses": int(self._doe.sum()), **self._sums, **self._extremes}
        if self._rounds:
            rounds = sorted(self._rounds)
            below = np.cumsum([self._rounds[count] for count in rounds])
            middle = np.searchsorted(below, [(below[-1] + 1) // 2, below[-1] // 2 + 1])
            figures |= {"rounds_median": float(np.mean(np.take(rounds, middle))), "rounds_max": rounds[-1]}
        return {name: round(value, 9) for name, value in figures.items()}
