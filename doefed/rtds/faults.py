"""The ways in which a link to a rack goes wrong."""

from enum import IntEnum

from doefed.errors import RunError


class Fault(IntEnum):
    NONE = 0
    SPLIT = 1  # this and the next two are noted, and the frame is used
    JOINED = 2
    UNASKED = 3
    LENGTH = 4
    NAN = 5
    BYTE_ORDER = 6
    TYPE = 7
    UNIT = 8
    RANGE = 9
    SILENCE = 10
    STOPPED = 11
    DROPPED = 12
    UNREACHABLE = 13


FAULTS = tuple(fault.name.lower() for fault in Fault)

MISMATCHES = (Fault.LENGTH, Fault.BYTE_ORDER, Fault.TYPE, Fault.UNIT)
"""Before any good frame, these mean that the case and the map disagree, which waiting does not cure."""


class LinkFault(RunError):
    """One attempt to reach the other end, or to read its frame, failed."""

    def __init__(self, fault: Fault, detail: str) -> None:
        super().__init__(f"{FAULTS[fault]}: {detail}")
        self.fault = fault
