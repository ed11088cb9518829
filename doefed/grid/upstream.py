"""The voltage behind the plant's source, sample by sample."""

from collections.abc import Callable

import numpy as np

from doefed.arrays import stream
from doefed.errors import InputError
from doefed.series import open_column
from doefed.study.keys import Site, Study

DRIFT_PERIODS_S = np.array([7200.0, 3100.0, 1300.0])
DRIFT_WEIGHTS = np.array([0.6, 0.3, 0.1])


def source_pu_at(study: Study, site: Site) -> Callable[[int], float | None]:
    """A function from sample number to source voltage; None leaves the model's own."""
    field, time = study.field, study.time
    if field.upstream:
        series = open_column(study, field.upstream, "source_pu", time.start, time.end)

        def measured(sample: int) -> float:
            source_pu = float(series.means(time.sample_start(sample), time.sample_s, 1)[0, 0])
            if not 0.5 <= source_pu <= 1.5:
                raise InputError(f"{field.upstream}: source_pu is {source_pu:g}; give per unit, between 0.5 and 1.5.")
            return round(source_pu, 6)

        return measured
    if field.upstream_swing_pct:
        centre_pu = site.source_pu
        if centre_pu is None:
            raise InputError("field.upstream_swing_pct needs feeder.source_pu, the voltage that it drifts about.")
        phases = stream(study.seed, "upstream").uniform(0, 2 * np.pi, len(DRIFT_WEIGHTS))

        def drifting(sample: int) -> float:
            drift = DRIFT_WEIGHTS @ np.sin(2 * np.pi * sample * time.sample_s / DRIFT_PERIODS_S + phases)
            return round(centre_pu * (1 + field.upstream_swing_pct / 100 * float(drift)), 6)

        return drifting
    return lambda sample: site.source_pu
