"""Weather files: EnergyPlus EPW, Open-Meteo CSV and the Bureau of Meteorology's observations."""

import json
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Any, NoReturn

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, listing
from doefed.series.clock import to_utc
from doefed.series.dates import parse_stamps
from doefed.series.formats.head import Head, Row
from doefed.series.formats.wide import named, read_columns
from doefed.series.recording import Block, Recording, Request
from doefed.series.solar import as_pv
from doefed.series.timeline import Timeline
from doefed.tables import Table
from doefed.tables.numbers import decimal_mark, parse_number
from doefed.tables.records import heading, records, split
from doefed.tables.table import table_of
from doefed.tables.text import Text

_EPW_HEADER = ["year", "month", "day", "hour", "minute", "", "dry bulb", *[""] * 6, "global horizontal radiation"]
_EPW_MISSING = {"dry bulb": 99.9, "global horizontal radiation": 9999}
_OPEN_METEO = {
    "weather": ("temperature_2m", "temperature", "spot"),
    "pv": ("shortwave_radiation", "irradiance", "end"),
}


def find_epw(head: Head) -> Row | None:
    return head.starting("data periods") and head.starting("location")


def read_epw(text: Text, location: Row, request: Request) -> Recording:
    """A typical year in standard time. Hours run from 1 to 24 and mark their ends; the rows' own years mean nothing."""
    request.refuse_keys(text.name, "an EPW file", "time_zone", "stamps", "date_order", "unit", "column")
    place, zone = _place(f"{text.name}, line {location.line}", location.cells[6:9], offset_unit_s=3600)
    rows = [row for row in records(text) if row[0] > location.line and row[1].lstrip('" ')[:1].isdigit()]
    body, separator = [record for _, record in rows], location.separator
    table = Table(text.name, _EPW_HEADER, body, [line for line, _ in rows], separator, decimal_mark(body, separator))
    times_s, sources = _epw_times(table, zone, request)
    is_sun = request.quantity == "pv"
    column = "global horizontal radiation" if is_sun else "dry bulb"
    timeline = Timeline(times_s, "end" if is_sun else "spot", zone, lambda row: table.where(sources[row]), 3600)

    def values(_: Sequence[str], rows: Array) -> Array:
        raw = table.take(sources[rows]).matrix([column])
        return np.where(raw >= _EPW_MISSING[column], np.nan, raw)

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        return timeline.block(values, meters, from_s, to_s)

    title, convention = f"EPW typical year for {location.cells[1]}", f"{timeline.convention}, in {zone}"
    unit = "W/m²" if is_sun else "°C"
    recording = Recording(text.name, title, unit, convention, zone, timeline.span_s, [column], fetch, undated=True)
    return as_pv(recording, request, place) if is_sun else recording


def _epw_times(table: Table, zone: tzinfo, request: Request) -> tuple[Array, Array]:
    """The typical year laid over the study's dates: times, and the row for each. 29 February may use the 28th."""
    by_date: dict[tuple[int, int], list[int]] = {}
    stamps = np.nan_to_num(table.matrix(["month", "day", "hour", "minute"])).clip(0, 99).astype(int)
    for row, (month, day) in enumerate(stamps[:, :2].tolist()):
        by_date.setdefault((month, day), []).append(row)
    hourly = max(map(len, by_date.values()), default=0) < 48
    ends_s = stamps[:, 2] * 3600 if hourly else (stamps[:, 2] - 1) * 3600 + stamps[:, 3] * 60
    times_s, sources = [], []
    for number in range(-2, (request.end - request.start).days + 15):  # spare days serve the longest horizon
        today = request.first_day + timedelta(days=number)
        rows = by_date.get((today.month, today.day)) or by_date.get(_stand_in(today), [])
        times_s += (int(datetime.combine(today, time(), zone).timestamp()) + ends_s[rows]).tolist()
        sources += rows
    if not sources:
        raise InputError(f"{table.name}: there are no rows for {request.first_day:%d %B}. Use a whole year's file.")
    return np.array(times_s), np.array(sources)


def _stand_in(day: date) -> tuple[int, int]:
    return (2, 28) if (day.month, day.day) == (2, 29) else (day.month, day.day)


def _place(where: str, cells: list[str], offset_unit_s: int) -> tuple[tuple[float, float], tzinfo]:
    """From cells of latitude, longitude and UTC offset."""
    try:
        latitude, longitude, offset = (parse_number(cell.replace(",", "."), ".") for cell in cells)
        if abs(latitude) <= 90 and abs(longitude) <= 180 and offset * offset_unit_s % 900 == 0:
            return (latitude, longitude), timezone(timedelta(seconds=offset * offset_unit_s))
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{where}: '{' '.join(cells)}' is not a latitude, a longitude and a UTC offset. Restore them.")


def find_open_meteo(head: Head) -> Row | None:
    return head.with_columns("latitude", "longitude", "utc_offset_seconds")


def read_open_meteo(text: Text, header: Row, request: Request) -> Recording:
    """The place, then a table for each time step asked for. Radiation is the mean of the interval before."""
    request.refuse_keys(text.name, "an Open-Meteo file", "time_zone")
    places, *tables = _open_meteo_tables(text, header)
    if len(places) != 1:
        raise InputError(f"{text.name}: the file has {len(places)} places. Download one place at a time.")
    cells = [places.text(column)[0] for column in ("latitude", "longitude", "utc_offset_seconds")]
    place, zone = _place(places.where(0), cells, offset_unit_s=1)
    usual, measures, marks = _OPEN_METEO[request.quantity]
    wanted = heading(request.keys.column or usual)
    for table in sorted(tables, key=len, reverse=True):
        if len(table) and (column := named(table.header, re.escape(wanted))):
            recording = read_columns(table, [column], measures, request, marks, zone)
            recording.format = "Open-Meteo"
            return as_pv(recording, request, place) if request.quantity == "pv" else recording
    held = listing(cell for table in tables for cell in table.header[1:]) or "nothing"
    raise InputError(f"{text.name}: this Open-Meteo file has {held}, but no rows of {wanted}. Download that too.")


def _open_meteo_tables(text: Text, header: Row) -> list[Table]:
    parts: list[tuple[str, list[tuple[int, str]]]] = []
    for line, record in records(text):
        if line == header.line or (parts and "time" in map(heading, split(record[:30], header.separator)[:2])):
            parts.append((record, []))
        elif parts:
            parts[-1][1].append((line, record))
    return [table_of(text.name, names, rows, header.separator) for names, rows in parts]


def find_json(head: Head) -> Row | None:
    return head.rows[0] if head.rows[0].cells[0].startswith(("{", "[")) else None


def read_bom_json(text: Text, _: Row, request: Request) -> Recording:
    """Spot readings, newest first, each stamped in UTC and in local time."""
    readings = _observations(text)
    request.refuse_keys(text.name, "Bureau of Meteorology JSON", "time_zone", "stamps", "date_order", "unit", "column")

    def where(row: int) -> str:
        return f"{text.name}, observation {row + 1}"

    def times_s(name: str, rows: list[dict[str, Any]]) -> Array:
        return to_utc(parse_stamps([str(row.get(name)) for row in rows], where, None, ""), UTC, False, where, "")

    utc_s, zone = times_s("aifstime_utc", readings), request.study_zone
    if "local_date_time_full" in readings[0]:
        offset_s = int(times_s("local_date_time_full", readings[:1])[0] - utc_s[0])
        zone = timezone(timedelta(seconds=offset_s)) if abs(offset_s) <= 14 * 3600 else zone
    timeline = Timeline(utc_s, "spot", zone, where)
    air_c = np.array([[_air_c(reading.get("air_temp"), where(row))] for row, reading in enumerate(readings)])

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        return timeline.block(lambda _, rows: air_c[rows], meters, from_s, to_s)

    title = f"Bureau of Meteorology observations at {readings[0].get('name', 'one station')}"
    convention = f"{timeline.convention}, stamped in UTC"
    return Recording(text.name, title, "°C", convention, zone, timeline.span_s, ["air_temp"], fetch, timeline.notes)


def _observations(text: Text) -> list[dict[str, Any]]:
    try:
        readings = json.loads(text.whole())["observations"]["data"]
    except json.JSONDecodeError as error:
        raise InputError(f"{text.name}, line {error.lineno}: broken JSON ({error.msg}). Download it again.") from None
    except (KeyError, TypeError, ValueError, RecursionError):
        readings = None
    if not (isinstance(readings, list) and readings and all(isinstance(reading, dict) for reading in readings)):
        raise InputError(
            f"{text.name}: this JSON has no readings under observations.data, as the Bureau of Meteorology's has. "
            "Give data from any other source as CSV."
        )
    return readings


def _air_c(value: object, where: str) -> float:
    try:
        return parse_number(str(value).strip(), ".")
    except ValueError as error:
        raise InputError(f"{where}: air_temp {value!r} {error}") from None


def find_bom_daily(head: Head) -> Row | None:
    return next((row for row in head.rows if any(cell.lower().startswith("9am temp") for cell in row.cells)), None)


def refuse_bom_daily(text: Text, _: Row, request: Request) -> NoReturn:
    raise InputError(
        f"{text.name}: these are daily observations: two readings a day, and extremes with no times, which do not "
        "give the temperature through the day. Use the Bureau's half-hourly JSON, Open-Meteo or an EPW file."
    )
