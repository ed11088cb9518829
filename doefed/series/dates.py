"""Dates and times as people and spreadsheets spell them."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from doefed.errors import InputError
from doefed.tables.table import raise_any

EPOCH = datetime(1970, 1, 1)
YEARS = range(1900, 2200)

_EXCEL_EPOCH = datetime(1899, 12, 30)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8}
_TIME = re.compile(
    r"(?:^|[ t,_]+)(?P<hour>\d{1,2})(?:(?::(?P<minute>\d\d))(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{'|'.join(_ZONE_HOURS)})? ?"
    r"(?:(?P<sign>[+-])(?P<offset_h>0?\d|1[0-4])(?::?(?P<offset_min>[0-5]\d))?)?$"
)
_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")


class Stamp(NamedTuple):
    """Seconds since 1970 as the clock shows them, and the clock's UTC offset if it was written."""

    clock_s: int
    offset_s: int | None


def clock_seconds(moment: datetime) -> int:
    return round((moment.replace(tzinfo=None) - EPOCH).total_seconds())


def parse_stamps(cells: Sequence[str], where: Callable[[int], str], order: str | None, order_key: str) -> list[Stamp]:
    """A column of stamps. Day and month are in the order that the column itself shows, or else in `order`."""
    order = _shown_order(cells) or order
    stamps, faults = [], []
    for row, cell in enumerate(cells):
        try:
            stamps.append(parse_stamp(cell, order))
        except _AmbiguousError:
            raise InputError(
                f"{where(row)}: '{cell}' could have its day or its month first, and no other row settles it. "
                f'Set {order_key} to "day_first" or "month_first".'
            ) from None
        except ValueError:
            faults.append(f"{where(row)}: {cell[:40]!r} is not a date and time. Write it as 2020-12-06T10:00:00+10:00.")
    raise_any(faults)
    return stamps


def is_stamp(cell: str) -> bool:
    for order in ("day_first", "month_first"):
        try:
            return bool(parse_stamp(cell, order))
        except ValueError:
            continue
    return False


def time_of_day_s(cell: str) -> int | None:
    """Seconds after midnight, if the cell is a time with no date."""
    time = _TIME.match(_tidy(cell))
    try:
        return _seconds(time) if time and not (time["zone"] or time["sign"]) else None
    except ValueError:
        return None


class _AmbiguousError(ValueError):
    pass


def _shown_order(cells: Sequence[str]) -> str | None:
    for cell in cells:
        if date := _NUMERIC.match(cell.lstrip("'")):
            if int(date[1]) > 12:
                return "day_first"
            if int(date[3]) > 12:
                return "month_first"
    return None


def parse_stamp(cell: str, order: str | None) -> Stamp:
    text = _tidy(cell)
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return _from_number(text)
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return _from_words(text, order)
    offset = moment.utcoffset()
    return Stamp(_checked(moment), None if offset is None else int(offset.total_seconds()))


def _tidy(cell: str) -> str:
    return " ".join(cell.lower().lstrip("'").split())


def _checked(moment: datetime) -> int:
    if moment.year not in YEARS:
        raise ValueError(moment)
    return clock_seconds(moment)


def _from_number(text: str) -> Stamp:
    """20201206, 20201206100000, Unix seconds or milliseconds, or a spreadsheet's count of days."""
    if text.isdigit() and len(text) in (8, 12, 14):
        return Stamp(_checked(datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")), None)
    number = float(text.replace(",", "."))
    if 30_000 < number < 80_000:
        return Stamp(_checked(_EXCEL_EPOCH + timedelta(days=number)), None)
    for per_second in (1, 1000):
        if 1e9 <= number / per_second < 1.99e9:  # beyond that, ten digits could be yyyymmddHH
            return Stamp(round(number / per_second), 0)
    raise ValueError(text)


def _from_words(text: str, order: str | None) -> Stamp:
    time = _TIME.search(text)
    day_s = _checked(_date(_WEEKDAY.sub("", text[: time.start()] if time else text), order))
    return Stamp(day_s + _seconds(time), _offset_s(time)) if time else Stamp(day_s, None)


def _seconds(time: re.Match[str]) -> int:
    hour, minute, second = int(time["hour"]), int(time["minute"] or 0), float((time["second"] or "0").replace(",", "."))
    if time["half"] and hour <= 12:
        hour = hour % 12 + 12 * (time["half"] == "p")
    total_s = round(hour * 3600 + minute * 60 + second)
    if minute > 59 or second >= 60 or total_s > 86_400:
        raise ValueError(time[0])
    return total_s


def _offset_s(time: re.Match[str]) -> int | None:
    if time["sign"]:
        return int(time["sign"] + "1") * (int(time["offset_h"]) * 3600 + int(time["offset_min"] or 0) * 60)
    return int(_ZONE_HOURS[time["zone"]] * 3600) if time["zone"] else None


def _date(text: str, order: str | None) -> datetime:
    if date := _YEAR_FIRST.fullmatch(text):
        return datetime(int(date[1]), int(date[2]), int(date[3]))
    if date := _NUMERIC.fullmatch(text):
        day, month = int(date[1]), int(date[3])
        if order is None and date[2] != "." and day != month:  # dates with dots have the day first everywhere
            raise _AmbiguousError(text)
        return datetime(_year(date[4]), day, month) if order == "month_first" else datetime(_year(date[4]), month, day)
    return _named_month(text)


def _named_month(text: str) -> datetime:
    """6 Dec 2020, 6-Dec-20, December 6th, 2020 or 2020-Dec-06."""
    (word,) = re.findall(r"[a-z]{3,}", text)
    day, year = re.findall(r"\d{1,4}", text)
    if len(day) == 4:
        day, year = year, day
    return datetime(_year(year), _MONTHS.index(word[:3]) + 1, int(day))


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 70 else 1900)
