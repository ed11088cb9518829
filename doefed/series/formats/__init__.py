"""The file formats, each recognised by its content."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from doefed.errors import InputError
from doefed.series.formats import aemo, ausgrid, crest, nem12, weather, wide
from doefed.series.formats.head import Head, Row
from doefed.series.recording import Quantity, Recording, Request
from doefed.tables.text import Text, only_text, read_texts

_WORDS = {"load": "load", "pv": "PV", "weather": "temperature", "price": "prices"}


class Format(NamedTuple):
    """`find` gives the row that marks the format, or None. `read` is given each file of an archive with that row."""

    name: str
    holds: tuple[Quantity, ...]
    find: Callable[[Head], Row | None]
    read: Callable[[list[tuple[Text, Row]], Request], Recording]


def _single(read: Callable[[Text, Row, Request], Recording]) -> Callable[[list[tuple[Text, Row]], Request], Recording]:
    return lambda files, request: read(only_text([text for text, _ in files]), files[0][1], request)


FORMATS = (
    Format("a Bureau of Meteorology JSON file", ("weather",), weather.find_json, _single(weather.read_bom_json)),
    Format("an AEMO MMS report", ("price",), aemo.find_mms, aemo.read_mms),
    Format("an AEMO price-and-demand file", ("price",), aemo.find_price_and_demand, aemo.read_price_and_demand),
    Format("a NEM12 file", ("load", "pv"), nem12.find, nem12.read),
    Format("an Ausgrid solar-home file", ("load", "pv"), ausgrid.find, _single(ausgrid.read)),
    Format("a reshaped Ausgrid file", ("load", "pv"), ausgrid.find_reshaped, _single(ausgrid.read_reshaped)),
    Format("CREST output", ("load", "pv", "weather"), crest.find, _single(crest.read)),
    Format("an EPW file", ("weather", "pv"), weather.find_epw, _single(weather.read_epw)),
    Format("an Open-Meteo file", ("weather", "pv"), weather.find_open_meteo, _single(weather.read_open_meteo)),
    Format("a table of daily weather", ("weather",), weather.find_bom_daily, _single(weather.refuse_bom_daily)),
    Format("a UCI household file", ("load",), wide.find_uci, _single(wide.read_uci)),
    Format("a table", ("load", "pv", "weather", "price", "other"), wide.find, _single(wide.read)),
)


def recognise(path: Path, request: Request) -> Recording:
    """The recording of the requested quantity in a file, plain or zipped."""
    texts = read_texts(path)
    found = [_format_of(text) for text in texts]
    kind = found[0][0]
    if other := next((other for other, _ in found if other is not kind), None):
        raise InputError(f"{path}: the archive holds both {kind.name} and {other.name}. Unzip it and name one file.")
    if request.quantity not in kind.holds:
        raise InputError(
            f"{path}: this is {kind.name}, which gives {' and '.join(_WORDS[held] for held in kind.holds)} but not "
            f"{_WORDS.get(request.quantity, request.column)}. Name another file."
        )
    return kind.read([(text, row) for text, (_, row) in zip(texts, found, strict=True)], request)


def _format_of(text: Text) -> tuple[Format, Row]:
    head = Head.of(text)
    if not head.rows:
        raise InputError(f"{text.name}: the file is empty. Fetch or save it again.")
    for kind in FORMATS:
        if row := kind.find(head):
            return kind, row
    if head.rows[0].cells[0].startswith("<"):
        raise InputError(f"{text.name}: this is a web page or XML, not data. Download the CSV itself.")
    raise InputError(
        f"{text.name}: this is no format that doefed reads, and no header with a `time` column was found. "
        "Begin the table with time and the names of its columns."
    )
