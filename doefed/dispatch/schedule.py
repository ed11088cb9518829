"""When the aggregator is in control, and what it is to deliver."""

from functools import lru_cache

import numpy as np

from doefed.arrays import Array, stream
from doefed.errors import RunError
from doefed.series import open_column
from doefed.study.keys import Study
from doefed.study.keys.demand import Event

PHASES = ("free", "notice", "event", "rebound")
FREE, NOTICE, EVENT, REBOUND = range(len(PHASES))
HARMONICS = np.array([1, 2, 3])


def regulation(seed: int, start_s: float, length_s: float) -> float:
    """The mean over an interval of a smooth signal within -1 and 1, whose mean over each hour is zero."""
    seconds = start_s + (np.arange(60) + 0.5) * length_s / 60
    hours = (seconds // 3600).astype(int)
    weights = np.array([_hour(seed, hour) for hour in hours])
    return float((weights * np.sin(2 * np.pi * np.outer(seconds, HARMONICS) / 3600)).sum(axis=1).mean())


@lru_cache(maxsize=512)
def _hour(seed: int, hour: int) -> Array:
    weights = stream(seed, "regulation", hour).standard_normal(len(HARMONICS)) / HARMONICS
    return weights / np.abs(np.sin(np.outer(np.linspace(0, np.pi, 721), HARMONICS)) @ weights).max()


class Schedule:
    """With no events in the study, all of it is one."""

    def __init__(self, study: Study) -> None:
        self._time, self._keys = study.time, study.demand_response
        whole = () if self._keys.setpoint == "none" else (Event(start=study.time.start, end=study.time.end),)
        self.events = sorted(self._keys.events or whole, key=lambda event: event.start)

    def at(self, step: int, known_at: int | None = None) -> tuple[int, Event | None]:
        """A step's phase and its event, counting only the events announced by the step `known_at`."""
        now, then = self._time.step_start(step if known_at is None else known_at), self._time.step_start(step)
        known = [event for event in self.events if (event.start - now).total_seconds() <= event.notice_s]
        current = [(EVENT, event) for event in known if event.start <= then < event.end]
        past = [(REBOUND, event) for event in known if 0 <= (then - event.end).total_seconds() < event.rebound_s]
        coming = [(NOTICE, event) for event in known if then < event.start]
        return next(iter(current + past[::-1] + coming), (FREE, None))

    def steered(self, step: int) -> bool:
        """Whether the aggregator sets the power whatever the thermostats want."""
        phase, _ = self.at(step)
        return phase == EVENT or (phase == NOTICE and self._keys.horizon_steps > 1)


class Targets:
    """The aggregator's side of the schedule: only it opens the set-point files."""

    def __init__(self, study: Study) -> None:
        self._study, self.schedule = study, Schedule(study)
        sources = {event: event.setpoint or study.demand_response.setpoint for event in self.schedule.events}
        self._series = {
            event: open_column(study, source, "setpoint_kw", event.start, event.end)
            for event, source in sources.items()
            if event.share is None and not isinstance(source, str)
        }

    def bounds_kw(self, step: int, baseline_kw: Array, market_kw: float) -> Array:
        """(2, horizon): the least and most total power in each coming step, as far as is known now."""
        bounds = np.tile([[-np.inf], [np.inf]], len(baseline_kw))
        for ahead, baseline in enumerate(baseline_kw):
            phase, event = self.schedule.at(step + ahead, known_at=step)
            if event and phase == EVENT:
                bounds[:, ahead] = self._setpoint_kw(event, step + ahead, baseline, market_kw)
            elif event and phase == REBOUND and event.rebound_cap is not None:
                bounds[1, ahead] = event.rebound_cap * baseline
        return bounds

    def _setpoint_kw(self, event: Event, step: int, baseline_kw: float, market_kw: float) -> float:
        time, keys = self._study.time, self._study.demand_response
        if event.share is not None:
            return event.share * baseline_kw
        if event in self._series:
            return float(self._series[event].means(time.step_start(step), time.step_s, 1)[0, 0])
        if keys.setpoint == "helics":
            if np.isnan(market_kw):
                raise RunError(f"market/setpoint is NaN or unpublished at {time.step_start(step).isoformat()}.")
            return market_kw
        since_s = (time.step_start(step) - event.start).total_seconds()
        return baseline_kw * (1 + keys.regulation_share * regulation(self._study.seed, since_s, time.step_s))
