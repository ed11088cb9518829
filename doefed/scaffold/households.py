"""Synthetic household load: standby power, a cycling fridge, and appliances that people switch on."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array, stream

DAY_MIN = 1440

# Relative likelihood of switching on, for each hour from midnight.
AWAKE = (1, 0.5, 0.3, 0.3, 0.5, 2, 6, 9, 9, 7, 6, 6, 6, 6, 6, 7, 8, 10, 12, 12, 11, 9, 6, 3)
MEALS = (0, 0, 0, 0, 0, 1, 4, 7, 5, 2, 1, 3, 5, 2, 1, 1, 4, 12, 14, 6, 2, 1, 0, 0)
CHORES = (0, 0, 0, 0, 0, 0, 2, 5, 8, 9, 8, 6, 5, 5, 4, 4, 4, 4, 4, 6, 6, 3, 1, 0)
EVENING = (1, 0, 0, 0, 0, 1, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 5, 12, 12, 10, 7, 3, 1)


class Appliance(NamedTuple):
    name: str
    owned_share: float
    kw: float
    minutes: float
    uses_per_day: float
    hourly: tuple[float, ...]


APPLIANCES = (
    Appliance("lights", 1.0, 0.06, 100, 6, EVENING),
    Appliance("screens", 1.0, 0.14, 90, 7, AWAKE),
    Appliance("fans", 0.8, 0.06, 150, 3, AWAKE),
    Appliance("kettle", 0.9, 2.0, 3, 4, AWAKE),
    Appliance("microwave", 0.9, 1.1, 4, 3, MEALS),
    Appliance("hob", 0.7, 1.5, 20, 1.5, MEALS),
    Appliance("oven", 0.8, 1.8, 40, 0.5, MEALS),
    Appliance("dishwasher", 0.6, 1.1, 55, 0.7, CHORES),
    Appliance("washing machine", 1.0, 0.5, 60, 0.8, CHORES),
    Appliance("vacuum or iron", 1.0, 1.2, 15, 0.6, CHORES),
    Appliance("pool pump", 0.15, 0.9, 200, 1, CHORES),
)


def household_load_kw(seed: int, count: int) -> Array:
    """One day of load without air conditioning: (minutes, households). A household does not depend on `count`."""
    days = [_household_kw(stream(seed, "household load", number)) for number in range(count)]
    return np.array(days).reshape(count, DAY_MIN).T


def _household_kw(rng: np.random.Generator) -> Array:
    load_kw = rng.uniform(0.06, 0.18) + _fridge_kw(rng)
    activity = rng.uniform(0.6, 1.5)
    for appliance in APPLIANCES:
        if rng.random() < appliance.owned_share:
            load_kw += _appliance_kw(rng, appliance, activity)
    return load_kw


def _fridge_kw(rng: np.random.Generator) -> Array:
    cycle = (np.arange(DAY_MIN) / rng.uniform(35, 65) + rng.random()) % 1
    return rng.uniform(0.1, 0.2) * (cycle < 0.4)


def _appliance_kw(rng: np.random.Generator, appliance: Appliance, activity: float) -> Array:
    uses = rng.poisson(appliance.uses_per_day * activity)
    hours = rng.choice(24, uses, p=np.divide(appliance.hourly, sum(appliance.hourly)))
    starts_min = 60 * (hours + rng.random(uses))
    lengths_min = appliance.minutes * rng.uniform(0.6, 1.4, uses)
    running = (np.arange(DAY_MIN)[:, None] - starts_min) % DAY_MIN < lengths_min
    several = appliance.kw < 0.2  # a home has many lamps and screens, but one kettle
    return appliance.kw * rng.uniform(0.85, 1.15) * running.sum(axis=1).clip(max=None if several else 1)
