"""The GTNET-SKT link to an RTDS rack, and an emulator of the rack."""

from doefed.rtds.check import check_rack
from doefed.rtds.emulator import serve_emulator
from doefed.rtds.faults import FAULTS
from doefed.rtds.map_file import read_point_map
from doefed.rtds.mapping import point_map
from doefed.rtds.pacing import longest_wait_s
from doefed.rtds.points import PointMap
from doefed.rtds.rack import Rack, Reading

__all__ = [
    "FAULTS",
    "PointMap",
    "Rack",
    "Reading",
    "check_rack",
    "longest_wait_s",
    "point_map",
    "read_point_map",
    "serve_emulator",
]
