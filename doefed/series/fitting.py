"""Laying a recording over a study's times: another day, repetition, coverage and plausible values."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from doefed.errors import InputError
from doefed.series.clock import DAY_S, duration, local, shown
from doefed.series.gaps import without_gaps
from doefed.series.recording import Block, Recording, Request
from doefed.series.series import Series

_PLAUSIBLE = {
    "outdoor_c": (-70, 60, "°C"),
    "price_per_mwh": (-1e6, 1e6, "$/MWh"),
    "source_pu": (0.5, 1.5, "pu"),
}


def fit(recording: Recording, meters: Sequence[str], request: Request, margin_s: int) -> Series:
    """One column for each meter. What the file has for `margin_s` either side of the study is kept too."""
    shift_s = _shift_s(recording, request)
    needed_s = int(request.start.timestamp()) - shift_s, int(request.end.timestamp()) - shift_s
    first_s, last_s = recording.span_s
    repeats = not (first_s <= needed_s[0] and needed_s[1] <= last_s)
    if repeats and not request.profiles.repeat:
        raise InputError(_not_covered(recording, request, needed_s))
    if repeats:
        kept_s = needed_s = _cycle_s(recording)
    else:
        margin_s += 0 if request.profiles.gaps == "refuse" else request.profiles.max_gap_s
        kept_s = max(first_s, needed_s[0] - margin_s), min(last_s, needed_s[1] + margin_s)
    block = _exactly(recording.fetch(meters, *kept_s), *kept_s)
    _check_plausible(block, meters, recording, request)
    values = without_gaps(block, meters, needed_s, recording, request)
    return Series(block.edges_s + float(shift_s), values, np.arange(len(meters)), np.ones(len(meters)), "", repeats)


def describe(recording: Recording) -> str:
    first, last = (shown(time_s, recording.zone) for time_s in recording.span_s)
    span = "" if recording.undated else f", {first} to {last}"
    return "; ".join([f"{recording.format}{span}", f"{recording.unit}, {recording.convention}", *recording.notes])


def _shift_s(recording: Recording, request: Request) -> int:
    """Study time less file time.

    It is whole days, which keeps the sun and market time in place across daylight saving. A clock more than an hour
    from the study's is another part of the world, and there the time of day is matched instead. UTC is used
    everywhere, so it tells of no place, except in a typical year, which is always in local time.
    """
    if request.keys.day is None and not recording.undated:
        return 0
    same_clock = datetime.combine(request.first_day, request.start.time(), recording.zone)
    whole_days = datetime.combine(request.first_day, request.start.time(), request.study_zone)
    placeless = not whole_days.utcoffset() or not (same_clock.utcoffset() or recording.undated)
    nearby = placeless or abs(same_clock - whole_days) <= timedelta(hours=1)
    read_at_s = int((whole_days if nearby else same_clock).timestamp())
    if read_at_s != request.start.timestamp():
        recording.note(f"the study's start is read at {shown(read_at_s, recording.zone)}")
    return int(request.start.timestamp()) - read_at_s


def _cycle_s(recording: Recording) -> tuple[int, int]:
    first_s, last_s = recording.span_s
    period_s = (last_s - first_s) // DAY_S * DAY_S or last_s - first_s
    recording.note(f"its first {duration(period_s)} repeated to cover the study")
    return first_s, first_s + period_s


def _not_covered(recording: Recording, request: Request, needed_s: tuple[int, int]) -> str:
    (first_s, last_s), zone = recording.span_s, recording.zone
    remedies = ["Use data for those times", "move time.start and time.end"]
    if last_s - first_s >= needed_s[1] - needed_s[0] and not recording.undated:
        example = local((first_s + last_s - needed_s[1] + needed_s[0]) / 2, zone).date()
        if example != request.first_day:
            remedies.append(f"borrow another day with {request.key('day')} = {example}")
    return (
        f"{recording.name}: the data runs from {shown(first_s, zone)} to {shown(last_s, zone)} "
        f"({recording.convention}), and the study needs {shown(needed_s[0], zone)} to {shown(needed_s[1], zone)}. "
        f"{', '.join(remedies)}, or set profiles.repeat = true."
    )


def _exactly(block: Block, from_s: int, to_s: int) -> Block:
    """The block cut, or padded with NaN, to run between the two times."""
    first = int(np.searchsorted(block.edges_s, from_s, "right"))
    stop = int(np.searchsorted(block.edges_s, to_s))
    edges_s = np.concatenate([[from_s], block.edges_s[first:stop], [to_s]])
    inside = block.values[max(first - 1, 0) : stop]
    before = int(first == 0)
    after = len(edges_s) - 1 - len(inside) - before
    values = np.pad(inside, ((before, after), (0, 0)), constant_values=np.nan) if before or after else inside

    def place(row: int) -> str | None:
        return block.place(row + first - 1) if 0 <= row + first - 1 < len(block.values) else None

    return Block(edges_s, values, place)


def _check_plausible(block: Block, meters: Sequence[str], recording: Recording, request: Request) -> None:
    low, high, unit = _PLAUSIBLE.get(request.column or "", (-1e9, 1e9, "kW"))
    outside = (block.values < low) | (block.values > high)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"{block.place(row) or recording.name}: {meters[column]} comes to {block.values[row, column]:g} {unit} at "
            f"{shown(block.edges_s[row], recording.zone)}, outside {low:g} to {high:g}. Empty the cell if that marks "
            f"a missing value, or correct the unit with {request.key('unit')}."
        )
