"""What `doefed check` says about the rack. No socket is opened."""

from typing import TYPE_CHECKING

import numpy as np

from doefed.arrays import Array
from doefed.errors import Faults, listing
from doefed.rtds.frames import Commands
from doefed.rtds.mapping import point_map, pv_owners
from doefed.rtds.pacing import Timing, check_timing
from doefed.rtds.points import PointMap
from doefed.study.customers import Customers
from doefed.study.keys import Study

if TYPE_CHECKING:
    from doefed.grid.model import Model

INJECTIONS = ("load P", "load Q", "PV P", "PV Q")


def check_rack(study: Study, model: "Model", customers: Customers) -> list[str]:
    """What the study asks of a rack, a line a fact. Raises InputError with every fault."""
    keys, faults, has_pv = study.rtds, Faults(), pv_owners(model, customers)
    if keys.mode == "off":
        return []
    with faults.gathering():
        check_timing(study)
    with faults.gathering():
        points = point_map(study, model, has_pv)
    faults.raise_any()
    lines = [
        f"Rack: {describe_link(study)}, as {keys.mode}; {_describe_pace(study)}.",
        f"Point map: {keys.points or 'the default'}, {len(points.to_rack)} points out and {len(points.from_rack)} "
        f"back, measuring {len(points.measured)} of {len(model.port_phase)} customer voltages.",
        *unsent(points, model, has_pv),
    ]
    if keys.host and keys.inject:
        lines.append("rtds.inject acts only in `doefed emulate`, since rtds.host is set.")
    return lines


def describe_link(study: Study) -> str:
    keys = study.rtds
    place = f"{keys.host}, port {keys.port}" if keys.host else "the bundled emulator"
    return f"{place}, over " + ("UDP" if keys.transport == "udp" else f"TCP with the bridge as {keys.role}")


def _describe_pace(study: Study) -> str:
    if study.rtds.pace is None:
        return "unpaced"
    run_s = Timing.of(study).sample_s * study.time.steps * study.time.samples_per_step
    length = f"{run_s:.0f} s" if run_s < 120 else f"{run_s / 60:.0f} min"
    return f"at {study.rtds.pace:g} times real time, which takes {length}"


def unsent(points: PointMap, model: "Model", has_pv: Array) -> list[str]:
    """A line for each kind of injection that some customers have and the map leaves out."""
    commands = Commands(points)
    missing = np.ones((len(has_pv), len(INJECTIONS)), bool)
    missing[~has_pv, 2:] = False
    np.logical_and.at(missing, commands.customer, commands.mix == 0)
    return [
        f"The rack is not sent the {injection} of {listing(model.customers[k] for k in np.flatnonzero(column))}."
        for injection, column in zip(INJECTIONS, missing.T, strict=True)
        if column.any()
    ]
