"""Keys of [feeder], [[feeders]] and [envelopes]."""

from typing import Literal, Self

from pydantic import model_validator

from doefed.study.keys.base import File, Section, key


class Feeder(Section):
    model: File = key("feeder/Master.dss", "The OpenDSS master file.", validate_default=True)
    customers: File = key("feeder/customers.csv", "The table of customers.", validate_default=True)
    nominal_v: float = key(230, "Nominal voltage across a customer that has none of its own.", gt=0)
    v_min_pu: float = key(0.94, "Lower voltage limit.", gt=0.3, lt=1.5)
    v_max_pu: float = key(1.10, "Upper voltage limit.", gt=0.3, lt=1.5)
    source_pu: float | None = key(None, "Sets `pu` on every Vsource. Unset, the model's own stands.", ge=0.5, le=1.5)
    frequency_hz: float | None = key(None, "For a model that sets none; OpenDSS then assumes 60.", ge=10, le=500)
    ratings: bool = key(True, "Hold the line and transformer ratings that the model states.")
    unbalance_max_pct: float | None = key(
        None, "Limit on negative- over positive-sequence voltage at three-phase buses with a customer.", gt=0, le=50
    )
    copies: int = key(1, "Run this many copies; each after the first has its households reshuffled.", ge=1, le=100_000)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


class ListedFeeder(Section):
    """One of many feeders. What it leaves out comes from [feeder] and [profiles]."""

    name: str = key(..., "Its name in the results' `feeder` column.", min_length=1)
    model: File | None = key(None, "As in `[feeder]`.")
    customers: File | None = key(None, "As in `[feeder]`.")
    source_pu: float | None = key(None, "As in `[feeder]`.", ge=0.5, le=1.5)
    frequency_hz: float | None = key(None, "As in `[feeder]`.", ge=10, le=500)
    copies: int | None = key(None, "As in `[feeder]`.", ge=1, le=100_000)
    load: File | None = key(None, "As in `[profiles]`.")
    pv: File | None = key(None, "As in `[profiles]`.")


class Envelopes(Section):
    method: Literal["certified", "sampled", "uniform", "static"] = key("certified", "How envelopes are found.")
    fairness: Literal["proportional", "equal", "total"] = key("proportional", "`certified`: who gives up PV.")
    room_value: float = key(
        0.1, "`certified`: kW of PV worth giving up for a house's last kW of demand-response room.", ge=0.001, le=10
    )
    export_limit_kw: float = key(10, "A DOE house's connection limit for export.", ge=0)
    import_limit_kw: float = key(15, "A DOE house's connection limit for import.", gt=0)
    static_export_kw: float = key(5, "Export limit of `non_doe` houses, and of DOE houses under `static`.", ge=0)
    static_import_kw: float = key(10, "Import limit under `static`. Other customers' breaches are counted.", gt=0)
    scenarios: int = key(500, "`sampled`: load flows a step.", ge=3, le=100_000)
    min_kept: int = key(50, "`sampled`: with fewer safe scenarios the step falls back to `static`.", ge=3)
