"""The CREST demand model's disaggregated results: dwellings one after another, in watts, on a nominal date."""

from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError
from doefed.series.clock import DAY_S
from doefed.series.dates import time_of_day_s
from doefed.series.formats.head import Head, Row, filled_table
from doefed.series.recording import Block, Recording, Request
from doefed.series.timeline import Timeline
from doefed.tables import Table
from doefed.tables.text import Text

_COLUMNS = {"load": ("Lighting demand", "Appliance demand"), "pv": ("PV output",), "weather": ("Outdoor temperature",)}


def find(head: Head) -> Row | None:
    return head.with_columns("dwelling_index", "time", "appliance_demand")


def read(text: Text, header: Row, request: Request) -> Recording:
    request.refuse_keys(text.name, "CREST output", "day", "time_zone", "stamps", "unit", "column")
    table = filled_table(text, header)
    table = table.take(row for row, cell in enumerate(table.text("dwelling index")) if cell)  # not symbols or units
    if not len(table):
        raise InputError(f"{text.name}: no row has a dwelling index. Run the model and save its results again.")
    columns, zone = _COLUMNS[request.quantity], request.study_zone
    unit, factor = ("°C", 1) if request.quantity == "weather" else ("W", 1e-3)
    times_s = int(datetime.combine(request.first_day, time(), zone).timestamp()) + _elapsed_s(table)
    dwellings = np.array(table.integers("dwelling index"))
    overall = Timeline(times_s, "start", zone, table.where, 60)

    def dwelling_block(meter: str, from_s: int, to_s: int) -> Block:
        rows = np.flatnonzero(dwellings == int(meter))
        own = table.take(rows)

        def summed(_: Sequence[str], rows: Array) -> Array:
            return own.take(rows).matrix(columns).sum(axis=1, keepdims=True) * factor

        return Timeline(times_s[rows], "start", zone, own.where, 60).block(summed, [meter], from_s, to_s)

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        return _side_by_side([dwelling_block(meter, from_s, to_s) for meter in meters])

    names = [str(dwelling) for dwelling in sorted(set(dwellings.tolist()))]
    title, notes = f"CREST output with {len(names)} dwelling(s)", ["read as " + " + ".join(columns)]
    convention = f"{overall.convention}, placed on the study's first day and clock"
    return Recording(text.name, title, unit, convention, zone, overall.span_s, names, fetch, notes, undated=True)


def _elapsed_s(table: Table) -> Array:
    """Seconds since the first midnight. The dates serve only to tell one day from the next."""

    def seconds(cell: str) -> int:
        found = time_of_day_s(cell)
        if found is None:
            raise ValueError("is not a time of day. Write it as 10:05:00.")
        return found

    dates = table.text("date")
    days = {date: day for day, date in enumerate(dict.fromkeys(dates))}
    return np.array([days[date] * DAY_S for date in dates]) + table.parsed("time", seconds)


def _side_by_side(blocks: list[Block]) -> Block:
    edges_s = np.unique(np.concatenate([block.edges_s for block in blocks]))
    columns = [
        np.pad(block.values[:, 0], 1, constant_values=np.nan)[np.searchsorted(block.edges_s, edges_s[:-1], "right")]
        for block in blocks
    ]
    return Block(edges_s, np.column_stack(columns))
