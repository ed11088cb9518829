"""From what a clock showed to UTC, and back for messages."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.dates import EPOCH, Stamp, clock_seconds

DAY_S = 86_400
MARKET_TIME = timezone(timedelta(hours=10), "market time, UTC+10:00")

_UTC_EPOCH = EPOCH.replace(tzinfo=timezone(timedelta()))


def local(time_s: float, zone: tzinfo) -> datetime:
    return (_UTC_EPOCH + timedelta(seconds=float(time_s))).astimezone(zone)


def shown(time_s: float, zone: tzinfo) -> str:
    moment = local(time_s, zone)
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")


def duration(seconds: float) -> str:
    for unit, unit_s in (("d", DAY_S), ("h", 3600), ("min", 60)):
        if seconds % unit_s == 0:
            return f"{seconds // unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def utc_seconds(clock_s: int, zone: tzinfo, fold: int = 0) -> int:
    """When the zone's clock showed this. `fold` is 1 for the second pass through a repeated hour."""
    return int((EPOCH + timedelta(seconds=clock_s)).replace(tzinfo=zone, fold=fold).timestamp())


def _passes(clock_s: int, zone: tzinfo) -> set[int]:
    """Each moment at which the clock showed this: none in a skipped hour, two in a repeated one."""
    times_s = {utc_seconds(clock_s, zone, fold) for fold in (0, 1)}
    return {time_s for time_s in times_s if len(times_s) == 1 or clock_seconds(local(time_s, zone)) == clock_s}


def to_utc(stamps: Sequence[Stamp], zone: tzinfo, ending: bool, where: Callable[[int], str], zone_key: str) -> Array:
    """Seconds since 1970 UTC. The order of the rows tells the two passes through a repeated hour apart."""
    if (fixed := zone.utcoffset(None)) is not None:
        usual_s = int(fixed.total_seconds())
        return np.array([s.clock_s - (usual_s if s.offset_s is None else s.offset_s) for s in stamps], np.int64)
    times_s = np.zeros(len(stamps), np.int64)
    previous_s = -np.inf
    for row in range(len(stamps))[:: -1 if stamps[0].clock_s > stamps[-1].clock_s else 1]:
        clock_s, offset_s = stamps[row]
        passes = _passes(clock_s, zone) if offset_s is None else {clock_s - offset_s}
        if ending and offset_s is None:  # an interval may end at the very moment that the clock is changed
            passes |= {time_s + 1 for time_s in _passes(clock_s - 1, zone)}
        if not passes:
            raise InputError(
                f"{where(row)}: clocks in {zone} skipped {EPOCH + timedelta(seconds=clock_s)} for daylight saving. "
                f"If the file keeps standard time all year, set {zone_key} to its offset, such as +10:00."
            )
        previous_s = times_s[row] = min((time_s for time_s in passes if time_s > previous_s), default=min(passes))
    return times_s
