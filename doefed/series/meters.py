"""Which of a file's meters each customer is given."""

from pathlib import Path
from unicodedata import normalize

from doefed.errors import InputError, listing, suggest
from doefed.series.recording import Recording, Request
from doefed.study.customers import Customers, read_customers

_MOST_NAMED = 8


def meters_of(customers: Customers, table: Path, recording: Recording, request: Request, match: str) -> list[str]:
    """A meter for each customer. `table` is the whole of customers.csv, of which these may be one cluster."""
    if recording.shared:
        return recording.meters[:1] * len(customers)
    wanted = list(customers.customer if match == "name" else customers.meter)
    if match == "dealt":
        dealt = _dealt(customers, table, recording)
        wanted = [meter or by_turn for meter, by_turn in zip(wanted, dealt, strict=True)]
    wanted = [meter or name for meter, name in zip(wanted, customers.customer, strict=True)]
    by_plain = {_plain(meter): meter for meter in recording.meters}
    if absent := list(dict.fromkeys(meter for meter in wanted if _plain(meter) not in by_plain)):
        raise InputError(*_absent(absent, wanted, recording, request))
    return [by_plain[_plain(meter)] for meter in wanted]


def _plain(name: str) -> str:
    return normalize("NFC", name.lower())


def _dealt(customers: Customers, table: Path, recording: Recording) -> list[str]:
    """By each customer's row in the whole table, so that the deal is the same however the customers are split."""
    rows = {name: row for row, name in enumerate(read_customers(table).customer)}
    if unlisted := [name for name in customers.customer if name not in rows]:
        raise InputError(f"{table}: meters are dealt by row, and there is none for {listing(unlisted)}. Add them.")
    recording.note(f"{len(recording.meters):,} meter(s) dealt in turn over {len(rows):,} customers")
    return [recording.meters[rows[name] % len(recording.meters)] for name in customers.customer]


def _absent(absent: list[str], wanted: list[str], recording: Recording, request: Request) -> list[str]:
    used = {meter.lower() for meter in wanted}
    spare = [meter for meter in recording.meters if meter.lower() not in used]
    if len(spare) == len(recording.meters) or len(absent) > _MOST_NAMED:
        return [
            f"{recording.name}: there is no {request.quantity} for {listing(absent, 3)}; the file has "
            f"{listing(recording.meters, 3)}. Name each customer's meter in a `meter` column of customers.csv, or set "
            f'{request.key("match")} to "dealt" to deal the meters out, or to "name" to ignore that column.'
        ]
    remedy = " Add it, or name another in the `meter` column of customers.csv."
    return [
        f"{recording.name}: there is no {request.quantity} for '{meter}'.{suggest(meter, spare) or remedy}"
        for meter in absent
    ]
