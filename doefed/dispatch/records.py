"""What passes between a cluster and the aggregator. Nothing that the aggregator receives is about one house."""

from typing import NamedTuple, TypeVar

import numpy as np

from doefed.arrays import Array

THERMOSTAT, RESPOND, CLOSE = range(3)
CAUSES = ("", "comfort", "envelope", "rating")
GRAIN = 2.0**-32
Sums = TypeVar("Sums", "Offer", "Reply")


def total(values: Array) -> Array:
    """The sum over houses, the last axis. Terms are rounded to a binary grain, so that sums add up exactly
    and a run's results do not depend on how its houses are clustered."""
    return (np.round(values / GRAIN) * GRAIN).sum(axis=-1)


def summed(records: list[Sums]) -> Sums:
    """The clusters' sums, added up."""
    return type(records[0])._make(sum(column) for column in zip(*records, strict=True))


class Flexibility(NamedTuple):
    """Private to the houses: what each may do in this step, and what it expects over the horizon."""

    low_kw: Array
    high_kw: Array
    thermostat_kw: Array
    comfort_kw: tuple[Array, Array]
    indoor_c: Array
    outdoor_c: Array  # (horizon,)
    price_per_mwh: Array  # (horizon, houses)


class Offer(NamedTuple):
    """A cluster's sums, before the rounds."""

    houses: float
    low_kw: float
    high_kw: float
    comfort_low_kw: float
    comfort_high_kw: float
    rated_kw: float
    thermostat_kw: float
    weight: float  # how many kW the cluster would move for a unit of `Signal.value`, with no house at a limit
    free_kw: float  # what it would use with no signal and no limits
    start_kw: float  # the plan that it starts from: each house's baseline, or the nearest it can
    baseline_kw: Array  # for each step of the horizon


class OfferedRange(NamedTuple):
    """The total power that the fleet can deliver in a step, as the aggregator tells the market."""

    offer_min_kw: float
    offer_max_kw: float


class Signal(NamedTuple):
    """The aggregator's broadcast.

    RESPOND: `value` is the scaled price for each step of the horizon.
    CLOSE: `value` is the share of its room, up or down, by which every house moves.
    """

    action: float
    penalty: float
    value: Array


class Reply(NamedTuple):
    """A cluster's sums, after a round."""

    movement: float  # the weighted squares of how far the houses' plans moved
    ac_kw: Array  # for each step of the horizon


class Outcome(NamedTuple):
    """The aggregator's record of a step."""

    phase: float
    baseline_kw: float
    setpoint_kw: float  # NaN where there is none
    offer_min_kw: float
    offer_max_kw: float
    shortfall_kw: float
    cause: float
    residual_kw: Array  # after each round
