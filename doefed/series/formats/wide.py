"""Tables with a time column and a column for each series: our own, and others of the same shape."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, listing, suggest
from doefed.series.clock import to_utc
from doefed.series.dates import Stamp, is_stamp, parse_stamps, time_of_day_s
from doefed.series.formats.head import Head, Row, filled_table
from doefed.series.recording import Block, Recording, Request
from doefed.series.solar import as_pv
from doefed.series.timeline import Timeline
from doefed.series.units import UNITS, Unit, find_unit, split_heading
from doefed.tables import Table
from doefed.tables.records import heading, split
from doefed.tables.text import Text

_TIME_COLUMN = re.compile(
    r"((local|utc|interval|period|start|end)_?)?(time|timestamp|time_stamp|date_?time|date)(_(local|utc|start|end))?"
    r"|(interval|period|hour)_(start|beginning|end|ending)|measured_on|settlementdate"
)
_ENDING = re.compile(r"(^|[^a-z])end|end(ing)?($|[^a-z])|settlementdate")
_OTHER_NAMES = {
    "outdoor_c": r"(air_|outdoor_|ambient_)?temp(erature)?(_air|_2m)?(_[cfk])?|outdoor(_[fk])?",
    "price_per_mwh": r"(spot_)?price(_c)?(_per_[km]wh)?|rrp",
}
_IRRADIANCE = r"ghi|shortwave_radiation|global_horizontal_irradiance"
_MEASURES = {"outdoor_c": "temperature", "price_per_mwh": "price", "source_pu": "voltage"}


def find(head: Head) -> Row | None:
    """The widest row that names a time column, or else the row above the first that begins with a date."""
    named = [row for row in head.rows if _time_columns(row.cells) and not any(map(is_stamp, row.cells[:3]))]
    if named:
        return max(named, key=lambda row: sum(map(bool, row.cells)))
    first = next((row for row in head.rows if len(row.cells) > 1 and is_stamp(row.cells[0])), None)
    above = [row for row in head.rows if first and row.line < first.line and row.separator == first.separator]
    return above[-1] if above else None


def read(text: Text, header: Row, request: Request) -> Recording:
    table = _with_units_row(filled_table(text, header))
    times = _time_columns(table.header) or table.header[:1]
    columns = [cell for cell in table.header if cell and cell not in times]
    if not columns:
        raise InputError(f"{text.name}, line {header.line}: the header has no column beside the time. Add the data.")
    if request.keys.column or request.column:
        columns = [_one_column(table, columns, request)]
    elif request.quantity == "pv" and (sun := named(columns, _IRRADIANCE)):
        columns = [sun]
    is_sun = request.quantity == "pv" and (request.keys.unit == "W/m2" or named(columns[:1], _IRRADIANCE))
    if is_sun and len(columns) > 1:
        raise InputError(f"{text.name}: one of {listing(columns)} is irradiance. Name it in {request.key('column')}.")
    recording = read_columns(table, columns, "irradiance" if is_sun else _measures(request), request)
    recording.shared = bool(request.keys.column)
    return as_pv(recording, request, None) if is_sun else recording


def find_uci(head: Head) -> Row | None:
    return head.with_columns("date", "time", "global_active_power")


def read_uci(text: Text, header: Row, request: Request) -> Recording:
    """One home's minutes. Its other columns are voltage, current and sub-meters."""
    request.refuse_keys(text.name, "a UCI household file", "unit", "column")
    keys = request.keys.model_copy(update={"unit": "kW", "date_order": request.keys.date_order or "day_first"})
    recording = read_columns(filled_table(text, header), ["Global_active_power"], "power", replace(request, keys=keys))
    recording.format = "UCI household power"
    return recording


def named(columns: Sequence[str], pattern: str) -> str | None:
    """The first column whose name, without its unit, fits the pattern."""
    return next((cell for cell in columns if re.fullmatch(pattern, heading(split_heading(cell)[0]))), None)


def read_columns(
    table: Table, columns: list[str], measures: str, request: Request, marks: str = "", zone: tzinfo | None = None
) -> Recording:
    """The columns as meters. `marks` and `zone` are the format's own, which the study's keys override."""
    timeline, clock = _timeline(table, request, marks, zone)
    cells = {_meter_name(cell, request): cell for cell in columns}
    if len(cells) < len(columns):
        twice = next(name for name in cells if sum(_meter_name(cell, request) == name for cell in columns) > 1)
        raise InputError(f"{table.name}: more than one column is called '{twice}'. Keep one.")

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        units = [_unit(table, cells[meter], measures, request) for meter in meters]
        recording.unit = " and ".join(dict.fromkeys(map(str, units)))
        energy = np.array([unit.is_energy for unit in units])
        if energy.any() and timeline.marks == "spot":
            raise InputError(
                f"{table.name}: an energy is no spot reading. Set {request.key('stamps')} to start or end."
            )

        def values(meters: Sequence[str], rows: Array) -> Array:
            raw = table.take(rows).matrix([cells[meter] for meter in meters])
            return raw * [unit.factor for unit in units] + [unit.offset for unit in units]

        return timeline.block(values, meters, from_s, to_s, energy)

    convention = f"{timeline.convention}, {clock}"
    recording = Recording(table.name, "table", "", convention, timeline.zone, timeline.span_s, list(cells), fetch)
    recording.notes += timeline.notes
    return recording


def _with_units_row(table: Table) -> Table:
    """Loggers put units in a row of their own under the header; they are moved into it."""
    cells = split(table.records[0], table.separator) + [""] * len(table.header)
    if len(table) < 2 or not any(map(find_unit, cells)) or any(map(is_stamp, cells)):
        return table
    header = [
        f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(table.header, cells, strict=False)
    ]
    return replace(table.take(range(1, len(table))), header=header)


def _meter_name(cell: str, request: Request) -> str:
    """The heading without its unit."""
    name, unit = split_heading(cell)
    if cell.lower() in request.customers or not find_unit(unit):
        return cell
    stem = name[: -len(unit) - 1]
    return stem if name == cell and stem.lower() in request.customers else name


def _measures(request: Request) -> str:
    return _MEASURES.get(request.column or "", "power")


def _time_columns(cells: Sequence[str]) -> list[str]:
    words = (cell for cell in cells if not cell[:1].isdigit() and not cell.startswith("-"))
    return [cell for cell in words if _TIME_COLUMN.fullmatch(heading(split_heading(cell)[0]))]


def _one_column(table: Table, columns: list[str], request: Request) -> str:
    wanted = request.keys.column or request.column or ""
    others = None if request.keys.column else _OTHER_NAMES.get(wanted)
    found = [cell for cell in columns if heading(wanted) in (heading(cell), heading(split_heading(cell)[0]))]
    found = found or [cell for cell in columns if others and named([cell], others)]
    if len(found) == 1:
        return found[0]
    cause = f"{listing(found)} could each be" if found else f"of {listing(columns)}, none is"
    raise InputError(
        f"{table.name}: {cause} the column '{wanted}'.{'' if found else suggest(wanted, columns)} "
        f"Rename one, or name it in {request.key('column')}."
    )


def _unit(table: Table, cell: str, measures: str, request: Request) -> Unit:
    """From the study's key, or the column's heading. Only a table laid out as ours is taken to be in kW."""
    stated = request.keys.unit or ("" if cell.lower() in request.customers else split_heading(cell)[1])
    ours = measures == "power" and ("time" in table or named(table.header[:1], "time"))
    usual = {"temperature": "c", "irradiance": "w/m2", "voltage": "pu"}.get(measures, "kw" if ours else "")
    unit = find_unit(stated or ("$/mwh" if heading(cell) == "rrp" else usual))
    if unit is None or unit.measures != measures:
        cause = f"'{stated}' is not a unit of {measures} that doefed knows" if stated else "nothing states its unit"
        known = ", ".join(unit.name.replace("°", "") for unit in UNITS.values() if unit.measures == measures)
        raise InputError(
            f"{table.name}: for the column '{cell}', {cause}. Set {request.key('unit')} to one of {known}."
        )
    return unit


def _timeline(table: Table, request: Request, marks: str, zone: tzinfo | None) -> tuple[Timeline, str]:
    """The rows' times, and words for the clock that they are on."""
    column, stamps = read_stamps(table, request)
    marks = request.keys.stamps or marks or ("end" if _ENDING.search(column.lower()) else "start")
    zone = zone or _named_zone(table, column, request)
    bare = [row for row, stamp in enumerate(stamps) if stamp.offset_s is None]
    if not bare:
        zone, clock = timezone(timedelta(seconds=stamps[0].offset_s or 0)), "with their own offsets"
    elif request.keys.time_zone or zone:
        zone = request.zone(zone)
        clock = f"in {zone}"
    elif len(bare) < len(stamps):
        raise InputError(
            f"{table.where(bare[0])}: this stamp has no UTC offset and others have one. "
            f"Add it, or set {request.key('time_zone')}."
        )
    else:
        zone = request.study_zone
        clock = f"with no offset, so the study's {zone} is assumed ({request.key('time_zone')})"
    times_s = to_utc(stamps, zone, marks == "end", table.where, request.key("time_zone"))
    return Timeline(times_s, marks, zone, table.where), clock


def _named_zone(table: Table, column: str, request: Request) -> tzinfo | None:
    """The zone in a heading such as time_utc or Time (AEST)."""
    stated = split_heading(column)[1] or ("utc" if "utc" in column.lower() else "")
    if not stated or not is_stamp(f"2000-01-01 00:00 {stated}"):
        return None
    (stamp,) = parse_stamps([f"2000-01-01 00:00 {stated}"], table.where, None, request.key("date_order"))
    return None if stamp.offset_s is None else timezone(timedelta(seconds=stamp.offset_s))


def read_stamps(table: Table, request: Request) -> tuple[str, list[Stamp]]:
    """The time column's heading and stamps. Date and time may be two columns; times alone are on the first day."""
    columns = _time_columns(table.header) or table.header[:1]
    first = table.take([0])
    clocks = [column for column in columns if time_of_day_s(first.text(column)[0]) is not None]
    dates = [column for column in columns if column not in clocks]
    if not dates:
        day = request.first_day.isoformat()
        cells = [f"{day} {cell}" if cell else "" for cell in table.text(clocks[0])]
    elif clocks and ":" not in first.text(dates[0])[0].removesuffix("00:00:00"):
        days = (cell.removesuffix("00:00:00").rstrip("T ") for cell in table.text(dates[0]))
        cells = [f"{day} {clock or '?'}" for day, clock in zip(days, table.text(clocks[0]), strict=True)]
    else:
        clocks, dates = [], sorted(dates, key=lambda column: ":" not in first.text(column)[0])
        cells = table.text(dates[0])
    return (clocks or dates)[0], parse_stamps(cells, table.where, request.keys.date_order, request.key("date_order"))
