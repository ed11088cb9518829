"""NEM12 interval meter data: a row for each channel and day, in market time, from midnight."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.clock import DAY_S, MARKET_TIME, duration
from doefed.series.formats.head import Head, Row
from doefed.series.formats.nem12_index import Day, Index, add_to_index
from doefed.series.recording import Block, Recording, Request
from doefed.tables.numbers import decimal_mark, parse_number, plain_numbers
from doefed.tables.records import split
from doefed.tables.text import Text

MAX_VALUES = 250_000_000  # meters times intervals, which is 2 GB


def find(head: Head) -> Row | None:
    """The 100 record, or the first 200 record where a distributor leaves that out."""
    channel = next((row for row in head.rows if row.starts("200") and len(row.cells) > 8), None)
    return head.starting("100", "nem12") or head.starting("100", "nem13") or (head.starting("300") and channel)


def read(files: list[tuple[Text, Row]], request: Request) -> Recording:
    name = files[0][0].name
    request.refuse_keys(name, "NEM12", "stamps", "date_order", "unit", "column")
    gross = request.profiles.net_meters == "gross"
    if request.quantity == "pv" and not gross:
        raise InputError(
            f"{name}: a net meter's B channel is what is left of the PV after the load, not the PV itself. "
            'Take PV from irradiance or another file, or set profiles.net_meters = "gross" if the meters are gross.'
        )
    signs = {"B": 1} if request.quantity == "pv" else {"E": 1} if gross else {"E": 1, "B": -1}
    index = _index(files)
    meters = [nmi for nmi, days in index.items() if any(next(iter(signs)) == s[0] for d in days.values() for s in d)]
    if not meters:
        raise InputError(f"{name}: no meter has readings on a channel that begins with {next(iter(signs))}. Add them.")
    zone = request.zone(MARKET_TIME)
    if (offset := zone.utcoffset(None)) is None:
        raise InputError(f"{name}: NEM12 has no daylight saving. Set {request.key('time_zone')} to an offset, +08:00.")
    channels = {day.channel for days in index.values() for d in days.values() for all_ in d.values() for day in all_}
    reader = _Reader(name, index, signs, int(offset.total_seconds()), [])
    days = {day for nmi in meters for day in index[nmi]}
    lengths = " or ".join(duration(length_s) for length_s in sorted({DAY_S // c.intervals for c in channels}))
    return Recording(
        name,
        f"NEM12 with {len(meters):,} meter(s)",
        " and ".join(sorted({str(channel.unit) for channel in channels})),
        f"every {lengths} from midnight, in {zone}",
        zone,
        (min(days) * DAY_S - reader.offset_s, (max(days) + 1) * DAY_S - reader.offset_s),
        meters,
        reader.fetch,
        reader.notes,
        net_meters={c.nmi for c in channels if not gross and any(s[0] == "B" for s in (c.suffix, *c.configuration))},
    )


def _index(files: list[tuple[Text, Row]]) -> Index:
    index: Index = {}
    for text, first in files:
        if first.starts("100", "nem13"):
            raise InputError(f"{text.name}: this is NEM13, which has no intervals. Ask for NEM12 interval data.")
        add_to_index(index, text, first.line, first.separator)
    return index


@dataclass
class _Reader:
    """Sums each meter's channels, with a sign for each letter of suffix that counts."""

    name: str
    index: Index
    signs: dict[str, int]
    offset_s: int
    notes: list[str]

    def fetch(self, meters: Sequence[str], from_s: int, to_s: int) -> Block:
        days = range((from_s + self.offset_s) // DAY_S, (to_s + self.offset_s - 1) // DAY_S + 1)
        tally: Counter[str] = Counter()
        chosen = [self._days_of(nmi, days, tally) for nmi in meters]
        slots = math.lcm(*{day.channel.intervals for rows in chosen for _, day in rows})
        if len(days) * slots * len(meters) > MAX_VALUES:
            raise InputError(f"{self.name}: the study needs over {MAX_VALUES:,} values, the limit. Shorten it.")
        power_kw = np.empty((len(meters), len(days), slots))
        for column, rows in enumerate(chosen):
            power_kw[column] = self._summed(rows, len(days), slots, tally)
        self.notes += self._remarks({day.channel.suffix for rows in chosen for _, day in rows}, tally)
        edges_s = days.start * DAY_S - self.offset_s + np.arange(len(days) * slots + 1) * (DAY_S // slots)
        return Block(edges_s, power_kw.reshape(len(meters), -1).T)

    def _days_of(self, nmi: str, days: range, tally: Counter[str]) -> list[tuple[int, Day]]:
        """(position in `days`, record) for each day that has all the channels which the site had then."""
        held = {suffix for by_suffix in self.index[nmi].values() for suffix in by_suffix}
        rows = []
        for position, number in enumerate(days):
            by_suffix = self.index[nmi].get(number, {})
            configurations = [versions[0].channel.configuration for versions in by_suffix.values()]
            listed = {s for s in (frozenset().union(*configurations) or held) if s[0] in self.signs}
            tally.update(f"absent {suffix}" for suffix in listed - held)
            if listed & held <= by_suffix.keys():
                rows += [(position, _latest(found)) for suffix, found in by_suffix.items() if suffix[0] in self.signs]
        return rows

    def _summed(self, rows: list[tuple[int, Day]], days: int, slots: int, tally: Counter[str]) -> Array:
        power_kw = np.full((days, slots), np.nan)
        power_kw[[position for position, _ in rows]] = 0
        by_channel: dict[object, list[tuple[int, Day]]] = {}
        for position, day in rows:
            by_channel.setdefault(day.channel, []).append((position, day))
        for group in by_channel.values():
            channel = group[0][1].channel
            values = _values([day for _, day in group], tally)
            factor = channel.unit.factor * (channel.intervals / 24 if channel.unit.is_energy else 1)
            spread = np.repeat(values * factor, slots // channel.intervals, axis=1)
            power_kw[[position for position, _ in group]] += self.signs[channel.suffix[0]] * spread
        return power_kw

    def _remarks(self, suffixes: set[str], tally: Counter[str]) -> list[str]:
        ordered = sorted(suffixes, key=lambda suffix: (-self.signs[suffix[0]], suffix))
        terms = " ".join(f"{'+' if self.signs[suffix[0]] > 0 else '-'} {suffix}" for suffix in ordered)
        remarks = [f"read as {terms.removeprefix('+ ')}"]
        if estimated := tally["E"] + tally["S"] + tally["F"]:
            remarks.append(f"{estimated:,} readings are estimates or substitutes")
        if absent := sorted(name.removeprefix("absent ") for name in tally if name.startswith("absent ")):
            remarks.append(f"{', '.join(absent)} is listed for a site but is not in the file")
        return remarks


def _latest(versions: list[Day]) -> Day:
    """A day that is sent again replaces the earlier one, if its time of update says that it is newer."""
    if len(versions) == 1:
        return versions[0]
    cells = [split(day.record, day.channel.separator) + [""] * 6 for day in versions]
    updated = ["".join(row[day.channel.intervals + 5 :][:1]) for row, day in zip(cells, versions, strict=True)]
    newest = max(updated) if all(stamp.isdecimal() for stamp in updated) else None
    rivals = [day for day, stamp in zip(versions, updated, strict=True) if newest in (stamp, None)]
    readings = [_values([day], Counter()) * day.channel.unit.factor for day in rivals]
    for day, values in zip(rivals, readings, strict=True):
        if not np.array_equal(values, readings[0], equal_nan=True):
            raise InputError(
                f"{day.where}: {day.channel.nmi} {day.channel.suffix} has this day twice with different values, and "
                f"neither is marked as newer; the other is at {rivals[0].where}. Remove the wrong one."
            )
    return rivals[0]


def _values(days: list[Day], tally: Counter[str]) -> Array:
    """(days, intervals) of one channel as written, NaN where the quality is null. Qualities are tallied."""
    channel, rows = days[0].channel, [day.record for day in days]
    qualities = [_quality(day) for day in days]
    decimal = decimal_mark(rows, channel.separator)
    values = plain_numbers(rows, channel.separator, decimal, range(2, 2 + channel.intervals))
    if values is None:
        values = np.array([_spelt_values(day, decimal) for day in days])
    if (values < 0).any():
        raise InputError(
            f"{days[np.argwhere(values < 0)[0, 0]].where}: a reading is negative, and NEM12 has both directions "
            "positive. Put export on a B channel as positive numbers."
        )
    for row, (day, quality) in enumerate(zip(days, qualities, strict=True)):
        for first, last, flag in day.qualities or [(1, channel.intervals, quality)]:
            tally[flag] += last - first + 1
            if flag == "N":
                values[row, first - 1 : last] = np.nan
    return values


def _quality(day: Day) -> str:
    """The day's quality flag, which must come straight after the right number of readings."""
    separator, intervals = day.channel.separator, day.channel.intervals
    cells = split(day.record, separator) if '"' in day.record else day.record.split(separator)
    flag = "".join(cells[intervals + 2 : intervals + 3]).strip().upper()
    if re.fullmatch(r"[AEFNSV]\d{0,2}", flag):
        return flag[0]
    raise InputError(
        f"{day.where}: a 300 record of this channel needs {intervals} readings and then a quality flag, such as A. "
        "Repair the row, or the interval length in its 200 record."
    )


def _spelt_values(day: Day, decimal: str | None) -> list[float]:
    values = []
    for cell in split(day.record, day.channel.separator)[2 : 2 + day.channel.intervals]:
        try:
            values.append(parse_number(cell, decimal))
        except ValueError as error:
            raise InputError(f"{day.where}: the reading '{cell}' {error}") from None
    return values
