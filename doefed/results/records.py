"""What federates tell the recorder, beside what they tell each other."""

from collections import namedtuple
from dataclasses import fields
from typing import Any, NamedTuple

from doefed.arrays import Array
from doefed.dispatch.records import Outcome
from doefed.envelopes.issued import Status
from doefed.envelopes.polygons import Faces
from doefed.envelopes.regions import Ranges
from doefed.grid.records import Head, RackLink
from doefed.houses.records import Account
from doefed.study.customers import Customers

CustomerTable: Any = namedtuple("CustomerTable", [column.name for column in fields(Customers)])  # type: ignore[misc]


class Usage(NamedTuple):
    """What a federate used, from joining to its last step."""

    busy_s: Any
    waiting_s: Any
    peak_mb: Any
    sent_bytes: Any
    received_bytes: Any


class Sample(NamedTuple):
    s_kva: Array  # in the roster's order
    voltage_v: Array
    head: Head
    rack_v: Array | None
    link: RackLink | None


class Step(NamedTuple):
    ranges: Ranges
    status: Status
    outcome: Outcome
    samples: list[Sample]
    account: Account
    in_force: Faces
