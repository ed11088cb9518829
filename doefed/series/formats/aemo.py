"""AEMO's prices: the monthly price-and-demand files, and DISPATCH,PRICE tables in MMS reports.

Both are in $/MWh and market time, and each stamp ends its interval.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from doefed.errors import InputError, listing, suggest
from doefed.series.clock import MARKET_TIME, to_utc
from doefed.series.dates import parse_stamps
from doefed.series.formats.head import Head, Row, filled_table
from doefed.series.recording import Block, Recording, Request
from doefed.series.timeline import Timeline
from doefed.tables import Table
from doefed.tables.records import records, split
from doefed.tables.table import table_of
from doefed.tables.text import Text

_PRICE_TABLES = (["DISPATCH", "PRICE"], ["DREGION", ""])


def find_price_and_demand(head: Head) -> Row | None:
    return head.with_columns("settlementdate", "rrp")


def read_price_and_demand(files: list[tuple[Text, Row]], request: Request) -> Recording:
    return _prices([filled_table(text, header) for text, header in files], "AEMO price and demand", 1800, request)


def find_mms(head: Head) -> Row | None:
    return next((row for row in head.rows if row.starts("i") and len(row.cells) > 4 and row.cells[3].isdigit()), None)


def read_mms(files: list[tuple[Text, Row]], request: Request) -> Recording:
    tables = [table for text, row in files for table in _price_tables(text, row.separator)]
    if not tables:
        raise InputError(
            f"{files[0][0].name}: this AEMO report has no DISPATCH,PRICE rows. "
            "Use a DispatchIS report, a DISPATCHPRICE archive or a price-and-demand file."
        )
    return _prices(tables, "AEMO MMS dispatch prices", 300, request)


def _price_tables(text: Text, separator: str) -> Iterator[Table]:
    """An I row heads each table, and its D rows follow."""
    parts: list[tuple[str, list[tuple[int, str]]]] = []
    for line, record in records(text):
        kind, *table = [cell.upper() for cell in split(record[:40], separator)[:3]]
        if table in _PRICE_TABLES and kind == "I":
            parts.append((record, []))
        elif table in _PRICE_TABLES and kind == "D" and parts:
            parts[-1][1].append((line, record))
    return (table_of(text.name, header, rows, separator) for header, rows in parts if rows)


def _prices(tables: list[Table], format_name: str, longest_s: int, request: Request) -> Recording:
    name = tables[0].name
    request.refuse_keys(name, format_name, "time_zone", "stamps", "unit", "column")
    region = _region(tables, request)
    in_region = [
        table.take(row for row, cell in enumerate(_regions(table)) if cell in (region, "")) for table in tables
    ]
    priced = [table.take(np.flatnonzero(table.numbers("intervention", 0) == 0)) for table in in_region]
    places = [(table, row) for table in priced for row in range(len(table))]
    if not places:
        raise InputError(f"{name}: {region} has only intervention rows. Include the rows with INTERVENTION 0.")

    def where(row: int) -> str:
        return places[row][0].where(places[row][1])

    cells = [cell for table in priced for cell in _required_text(table, "SETTLEMENTDATE")]
    stamps = parse_stamps(cells, where, request.keys.date_order, request.key("date_order"))
    timeline = Timeline(to_utc(stamps, MARKET_TIME, True, where, ""), "end", MARKET_TIME, where, longest_s)
    prices = np.concatenate([table.matrix(["RRP"]) for table in priced])

    def fetch(meters: Sequence[str], from_s: int, to_s: int) -> Block:
        return timeline.block(lambda _, rows: prices[rows], meters, from_s, to_s)

    left_out = sum(map(len, in_region)) - len(places)
    notes = timeline.notes + ([f"{left_out:,} intervention rows left out"] if left_out else [])
    title, convention = f"{format_name} for {region or 'one region'}", f"{timeline.convention}, in {MARKET_TIME}"
    return Recording(name, title, "$/MWh", convention, MARKET_TIME, timeline.span_s, ["RRP"], fetch, notes)


def _required_text(table: Table, column: str) -> list[str]:
    return table.text(table.header[table.position(column)])


def _regions(table: Table) -> list[str]:
    return [cell.upper() for cell in table.text("regionid" if "regionid" in table else "region")]


def _region(tables: list[Table], request: Request) -> str:
    regions = sorted({region for table in tables for region in _regions(table)} - {""})
    wanted = (request.profiles.region or "").upper()
    if not regions or (not wanted and len(regions) == 1):
        return "".join(regions)
    if found := [region for region in regions if region in (wanted, wanted + "1")]:
        return found[0]
    cause = f"has no prices for {wanted}, only for" if wanted else "has prices for"
    raise InputError(
        f"{tables[0].name}: the file {cause} {listing(regions)}.{suggest(wanted, regions) if len(regions) > 1 else ''}"
        " Set profiles.region to the one that you want."
    )
