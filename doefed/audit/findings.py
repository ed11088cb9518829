"""What an audit found."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from doefed.audit.search import TOLERANCE


class Worst(NamedTuple):
    """The worst that one kind of limit can reach. An excess is in volts on a 230 V base, or % of a rating."""

    kind: str
    value: float  # volts for `v_max` and `v_min`, % of its rating for `current`, % for `unbalance`
    limit: float
    excess: float
    place: str
    feeder: str
    time: datetime
    source_pu: float | None

    @property
    def broken(self) -> bool:
        return self.excess > TOLERANCE


class Evidence(NamedTuple):
    """Whether safe envelopes could exist. Where not: a limit, and its excess with the houses at their most helpful."""

    verdict: str  # none, none_in_comfort, safe_point, issued_hold or undecided
    limit: str | None = None
    excess: float | None = None


class Fallback(NamedTuple):
    time: datetime
    feeder: str
    evidence: Evidence


@dataclass
class Step:
    """One step of all feeders. The three amounts of PV are those of the feeders on which the OPF had an answer."""

    time: datetime
    worst: dict[str, Worst] = field(default_factory=dict)
    broken: list[str] = field(default_factory=list)  # the status of each feeder on which a limit can be broken
    fallback: bool = False
    collapsed: bool = False
    opf_unsolved: int = 0
    doe_pv_kw: float = 0.0
    curtailed_kw: float = 0.0
    opf_curtailed_kw: float = 0.0


@dataclass
class Audit:
    step_h: float
    with_opf: bool
    steps: list[Step] = field(default_factory=list)
    fallbacks: list[Fallback] = field(default_factory=list)
    worst: dict[str, Worst] = field(default_factory=dict)  # by kind, over all steps
    point_kva: dict[str, complex] = field(default_factory=dict)  # the injections at the very worst, by customer
    replay_error_v: float | None = None  # between the run's first sample and the same load flow now

    @property
    def passed(self) -> bool:
        return not any(step.broken for step in self.steps)

    @property
    def certified_broken_steps(self) -> int:
        return sum("certified" in step.broken for step in self.steps)

    @property
    def v_max_v(self) -> float:
        """The highest voltage that can be reached, in proportion to its customer's nominal voltage."""
        return self.worst["v_max"].value if self.worst else float("nan")

    @property
    def v_min_v(self) -> float:
        return self.worst["v_min"].value if self.worst else float("nan")

    @property
    def doe_pv_kwh(self) -> float:
        return sum(step.doe_pv_kw for step in self.steps) * self.step_h

    @property
    def curtailed_kwh(self) -> float:
        return sum(step.curtailed_kw for step in self.steps) * self.step_h

    @property
    def opf_curtailed_kwh(self) -> float:
        return sum(step.opf_curtailed_kw for step in self.steps) * self.step_h

    @property
    def curtailed_pct(self) -> float | None:
        """Of DOE houses' PV, by the run, in the steps in which the OPF had an answer."""
        return 100 * self.curtailed_kwh / self.doe_pv_kwh if self.doe_pv_kwh else None

    @property
    def opf_curtailed_pct(self) -> float | None:
        return 100 * self.opf_curtailed_kwh / self.doe_pv_kwh if self.doe_pv_kwh else None


def keep_worst(by_kind: dict[str, Worst], worst: Worst) -> None:
    if worst.kind not in by_kind or worst.excess > by_kind[worst.kind].excess:
        by_kind[worst.kind] = worst
