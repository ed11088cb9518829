"""One pass over NEM12 records, which finds each channel's days without parsing their numbers."""

import re
from dataclasses import dataclass, field
from functools import cache

from doefed.errors import InputError
from doefed.series.clock import DAY_S
from doefed.series.dates import parse_stamp
from doefed.series.units import Unit, find_unit
from doefed.tables.records import records, split
from doefed.tables.text import Text


@dataclass(frozen=True)
class Channel:
    """A 200 record. E channels are energy from the grid, and B channels energy sent to it."""

    nmi: str
    suffix: str
    configuration: frozenset[str]  # the E and B channels that the site is said to have
    unit: Unit
    intervals: int  # in a day
    file: str
    separator: str


@dataclass(slots=True)
class Day:
    """A 300 record, with the (first interval, last interval, quality) of its 400 records."""

    channel: Channel
    line: int
    record: str
    qualities: list[tuple[int, int, str]] = field(default_factory=list)

    @property
    def where(self) -> str:
        return f"{self.channel.file}, line {self.line}"


Index = dict[str, dict[int, dict[str, list[Day]]]]
"""By NMI, then day since 1970, then suffix: each version of that day that the files hold."""


def add_to_index(index: Index, text: Text, first_line: int, separator: str) -> None:
    channel: Channel | None = None
    day: Day | None = None
    for line, record in records(text):
        if line < first_line:
            continue
        where, cells = f"{text.name}, line {line}", split(record[:40], separator)
        if day and _continues(day, cells):
            day.record += record
        elif cells[0] == "300":
            day = Day(channel, line, record) if channel else None
            if day:
                by_day = index.setdefault(day.channel.nmi, {})
                by_day.setdefault(_day_number(where, cells), {}).setdefault(day.channel.suffix, []).append(day)
        elif cells[0] == "400" and day:
            day.qualities.append(_quality(where, cells, day.channel.intervals))
        elif cells[0] == "200":
            channel, day = _channel(where, split(record, separator), text.name, separator), None
        elif cells[0] not in ("100", "400", "500", "900") and channel and not record.startswith("#"):
            raise InputError(f"{where}: '{cells[0]}' is not a NEM12 record type. Remove or repair the line.")


def _continues(day: Day, cells: list[str]) -> bool:
    """Whether this line is the rest of a 300 record that was broken after a separator."""
    separator = day.channel.separator
    if not day.record.endswith(separator) or day.record.rstrip(separator).count(separator) >= day.channel.intervals + 2:
        return False
    return cells[0] not in ("200", "300", "400", "500", "900")


def _channel(where: str, cells: list[str], file: str, separator: str) -> Channel | None:
    _, nmi, configuration, _, suffix, _, _, unit_name, minutes = (cell.upper() for cell in (cells + [""] * 9)[:9])
    if not nmi or not suffix:
        raise InputError(f"{where}: the 200 record lacks its NMI or its suffix. Repair it.")
    if suffix[0] not in "EB":
        return None
    unit = find_unit(unit_name)
    if unit is None or unit.measures != "power":
        raise InputError(f"{where}: the unit '{unit_name}' of channel {suffix} is not Wh, kWh or MWh. Correct it.")
    if not re.fullmatch(r"0*[1-9][0-9]?", minutes) or 1440 % int(minutes):
        raise InputError(f"{where}: the interval length '{minutes}' does not divide a day. Write 5, 15 or 30.")
    listed = frozenset(pair for pair in re.findall("..", configuration) if pair[0] in "EB")
    return Channel(nmi, suffix, listed, unit, 1440 // int(minutes), file, separator)


@cache
def _parsed_day(cell: str) -> int:
    return parse_stamp(cell, None).clock_s // DAY_S


def _day_number(where: str, cells: list[str]) -> int:
    cell = "".join(cells[1:2])
    try:
        return _parsed_day(cell)
    except ValueError:
        raise InputError(f"{where}: '{cell}' is not a date. Write it as 20201206.") from None


def _quality(where: str, cells: list[str], intervals: int) -> tuple[int, int, str]:
    first, last, quality = [*cells, "", "", ""][1:4]
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= intervals and quality):
        raise InputError(f"{where}: a 400 record needs a range within 1 to {intervals}, and a quality. Repair it.")
    return int(first), int(last), quality[0].upper()
