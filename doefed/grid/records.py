"""What a plant reports."""

from typing import NamedTuple

from doefed.arrays import Array


class Ports(NamedTuple):
    """The order of the voltages: each port's customer and OpenDSS node number."""

    id: Array
    phase: Array


class Head(NamedTuple):
    """For each feeder: its source voltage, NaN where the model's own stands, and the power it exports."""

    source_pu: Array
    p_kw: Array
    q_kvar: Array


class Voltages(NamedTuple):
    voltage_v: Array


class RackLink(NamedTuple):
    """How one sample's exchange with the rack went."""

    late_s: Array
    age_s: Array
    stale: Array
    missed: Array
    fault: Array
