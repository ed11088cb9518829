"""Ausgrid's solar-home data: GC is general load, CL controlled load and GG gross generation.

Every day has 48 half hours of Sydney clock time. The hour that daylight saving skips holds zeros, and the hour that
it repeats holds both passes added together.
"""

from collections.abc import Sequence
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.clock import DAY_S, local, utc_seconds
from doefed.series.dates import clock_seconds, parse_stamps, time_of_day_s
from doefed.series.formats.head import Head, Row, filled_table
from doefed.series.formats.wide import read_stamps
from doefed.series.recording import Block, Recording, Request
from doefed.series.timeline import Timeline
from doefed.tables import Table
from doefed.tables.text import Text

_SLOT_S = 1800
_SLOTS = 48
_CATEGORIES = {"load": ("GC", "CL"), "pv": ("GG",)}


def find(head: Head) -> Row | None:
    return head.with_columns("customer", "consumption_category", "date")


def read(text: Text, header: Row, request: Request) -> Recording:
    request.refuse_keys(text.name, "Ausgrid solar-home data", "stamps", "unit", "column")
    table, zone = filled_table(text, header), request.zone(ZoneInfo("Australia/Sydney"))
    columns, rows = _half_hours(table), _rows(table, request)
    days = {day for by_category in rows.values() for by_day in by_category.values() for day in by_day}
    notes = ["read as " + " + ".join(_CATEGORIES[request.quantity])]

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        edges_s, slots, passes = _clock_slots(from_s, to_s, zone)
        wanted = range(slots[0] // _SLOTS, slots[-1] // _SLOTS + 1)
        energy_kwh = [
            _energy_kwh(table, columns, rows[meter], _CATEGORIES[request.quantity], wanted) for meter in meters
        ]
        return Block(edges_s, np.array(energy_kwh).T[slots - wanted.start * _SLOTS] * 2 / passes[:, None])

    span_s = utc_seconds(min(days) * DAY_S, zone), utc_seconds((max(days) + 1) * DAY_S, zone)
    first_rows = table.take(next(iter(next(iter(by_category.values())).values()))[0] for by_category in rows.values())
    kwp = dict(zip(rows, first_rows.numbers("generator capacity").tolist(), strict=True))
    title, convention = f"Ausgrid solar homes with {len(rows)} home(s)", f"columns end their half hours, in {zone}"
    return Recording(
        text.name, title, "kWh in each interval", convention, zone, span_s, list(rows), fetch, notes, kwp=kwp
    )


def _half_hours(table: Table) -> list[str]:
    """The 48 columns in order of time. 0:00 is the end of the row's own day."""
    ends_s = {cell: time_of_day_s(cell) for cell in table.header}
    by_end = {end_s or DAY_S: cell for cell, end_s in ends_s.items() if end_s is not None}
    if sorted(by_end) != list(range(_SLOT_S, DAY_S + 1, _SLOT_S)):
        raise InputError(f"{table.name}: the header needs the 48 columns 0:30, 1:00 ... 23:30, 0:00. Restore them.")
    return [by_end[end_s] for end_s in sorted(by_end)]


def _rows(table: Table, request: Request) -> dict[str, dict[str, dict[int, list[int]]]]:
    """Row numbers by home, category and day since 1970."""
    dates = table.text("date")
    distinct = {cell: row for row, cell in reversed(list(enumerate(dates)))}
    first_rows, order = list(distinct.values()), request.keys.date_order or "day_first"
    stamps = parse_stamps(list(distinct), lambda n: table.where(first_rows[n]), order, request.key("date_order"))
    days = {cell: stamp.clock_s // DAY_S for cell, stamp in zip(distinct, stamps, strict=True)}
    categories = table.choices("consumption category", ("GC", "CL", "GG"))
    rows: dict[str, dict[str, dict[int, list[int]]]] = {}
    for row, (home, category, date) in enumerate(zip(table.integers("customer"), categories, dates, strict=True)):
        rows.setdefault(str(home), {}).setdefault(category, {}).setdefault(days[date], []).append(row)
    return dict(sorted(rows.items(), key=lambda item: int(item[0])))


def _energy_kwh(
    table: Table, columns: list[str], rows: dict[str, dict[int, list[int]]], categories: tuple[str, ...], days: range
) -> Array:
    """One home's half hours over the days. A day with no CL row had no controlled load."""
    total_kwh = np.zeros((len(days), _SLOTS))
    for category in categories:
        found = [(day - days.start, row) for day in days for row in rows.get(category, {}).get(day, [])]
        positions, part = [position for position, _ in found], table.take(row for _, row in found)
        values = part.matrix(columns)
        energy_kwh = np.full_like(total_kwh, 0 if category == "CL" else np.nan)
        energy_kwh[positions] = values
        differs = ~np.isclose(energy_kwh[positions], values, rtol=0, atol=0, equal_nan=True).all(axis=1)
        if differs.any():
            where = part.where(int(differs.argmax()))
            raise InputError(f"{where}: this home's {category} has the day twice with different values. Keep one.")
        total_kwh += energy_kwh
    return total_kwh.ravel()


def _clock_slots(from_s: int, to_s: int, zone: tzinfo) -> tuple[Array, Array, Array]:
    """Real half hours: their edges, the clock's half hour since 1970 for each, and how often the clock showed it."""
    edges_s = np.arange(from_s // _SLOT_S - 2, (to_s - 1) // _SLOT_S + 4) * _SLOT_S  # an hour spare, to see both passes
    slots = np.array([clock_seconds(local(time_s, zone)) // _SLOT_S for time_s in edges_s[:-1]])
    passes = np.bincount(slots - slots.min())[slots - slots.min()]
    return edges_s, slots, passes


def find_reshaped(head: Head) -> Row | None:
    """One home with a row for each half hour, as pandas writes it: an unnamed time column, then the categories."""
    row = head.with_columns("gc", "gg")
    return row if row and not row.cells[0] and set(row.cells) <= {"", "GC", "CL", "GG", "gc", "cl", "gg"} else None


def read_reshaped(text: Text, header: Row, request: Request) -> Recording:
    """Mean kW, stamped at the start, with daylight saving as in the original."""
    request.refuse_keys(text.name, "reshaped Ausgrid data in kW", "stamps", "unit", "column")
    table, zone = filled_table(text, header), request.zone(ZoneInfo("Australia/Sydney"))
    columns = [category for category in _CATEGORIES[request.quantity] if category in table]
    clock_s = np.array([stamp.clock_s for stamp in read_stamps(table, request)[1]])
    if (clock_s % _SLOT_S).any():
        where = table.where(int(np.argmax(clock_s % _SLOT_S > 0)))
        raise InputError(f"{where}: Ausgrid's rows are on the hour and the half hour. Name the first column `time`.")
    on_clock = Timeline(clock_s, "start", ZoneInfo("UTC"), table.where, _SLOT_S)

    def summed_kw(_: Sequence[str], rows: Array) -> Array:
        return table.take(rows).matrix(columns).sum(axis=1, keepdims=True)

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        edges_s, slots, passes = _clock_slots(from_s, to_s, zone)
        block = on_clock.block(summed_kw, meters, slots.min() * _SLOT_S, (slots.max() + 1) * _SLOT_S)
        padded = np.pad(block.values, ((1, 1), (0, 0)), constant_values=np.nan)
        return Block(edges_s, padded[np.searchsorted(block.edges_s, slots * _SLOT_S, "right")] / passes[:, None])

    span_s = utc_seconds(on_clock.span_s[0], zone), utc_seconds(on_clock.span_s[1], zone)
    convention, notes = f"{on_clock.convention}, in {zone}", ["read as " + " + ".join(columns), *on_clock.notes]
    return Recording(text.name, "one Ausgrid home, reshaped", "kW", convention, zone, span_s, ["home"], fetch, notes)
