"""Small studies and fleets that several test files use."""

from datetime import timedelta

import numpy as np
from conftest import ROOT

from doefed.dispatch.records import Flexibility
from doefed.houses.thermal import Thermal
from doefed.study.load import load_study


def study_of(*settings, file="study.toml", steps=None):
    study = load_study(ROOT / file, ["rtds.mode=off", *settings])
    if steps is None:
        return study
    end = study.time.start + timedelta(seconds=steps * study.time.step_s)
    return study.model_copy(update={"time": study.time.model_copy(update={"end": end})})


def fleet(rng, count, step_h=1 / 12):
    r, c = rng.uniform(1.5, 2.5, (2, count))
    low_c = rng.uniform(21, 22.5, count)
    return Thermal(np.exp(-step_h / (r * c)), 2.5 * r, rng.uniform(2.8, 3.5, count), low_c, low_c + 2)


def flexibility_of(rng, thermal, price_per_mwh, horizon=1, spread=0.5):
    """Houses anywhere in their bands, a third of them held in by an envelope, each with a price of its own."""
    count = len(thermal.keep)
    indoor_c, outdoor_c = thermal.low_c + rng.uniform(0.1, 1.9, count), 32 + np.arange(horizon) / 20
    least_kw, most_kw = thermal.comfort_kw(indoor_c, outdoor_c[0])
    low_kw = least_kw + (most_kw - least_kw) * rng.random(count) * (rng.random(count) < 1 / 3)
    prices = price_per_mwh * np.outer(rng.uniform(0.8, 1.2, horizon), 1 + spread * rng.uniform(-1, 1, count))
    return Flexibility(low_kw, most_kw, low_kw, (least_kw, most_kw), indoor_c, outdoor_c, prices)
