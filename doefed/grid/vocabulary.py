"""Which of OpenDSS's commands, options and properties build a circuit, and which reach outside the engine."""

from contextlib import suppress
from functools import cache
from typing import Any

from doefed.grid.engine import DSSException, new_engine


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A command that is in none of these only reports, draws, writes or calls out, and is skipped.
EDITING = _words("new edit batchedit")
CONTINUING = _words("more m ~")
SETTING = _words("set solve solveall")
INCLUDING = _words("redirect compile")
PLACING = _words("buscoords latlongcoords")
BUILDING = _words(
    """select enable disable open close reset next sample clear clearall calcvoltagebases setkvbase buildy init
    allocateloads makebuslist makeposseq reduce reconductor remove interpolate rotate setbusxy setloadandgenkv
    updatestorage reprocessbuses cleanup finishtimestep var
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"""
)

SKIPPED_OPTIONS = _words(
    """editor tracecontrol demandinterval diverbose casename log recorder overloadreport voltexceptionreport
    showexport showreports querylog registryupdate dssvisualizationtool activeactor cpu parallel concatenatereports"""
)

# Only these classes have properties that name a file, write one, or load a library.
GUARDED_CLASSES = _words(
    """loadshape tshape priceshape xycurve growthshape spectrum monitor energymeter
    regcontrol capcontrol generator storage pvsystem relay indmach012"""
)
TEXT_FILES = _words("file csvfile pqcsvfile")
DATA_FILES = TEXT_FILES | _words("sngfile dblfile")
SKIPPED_PROPERTIES = _words("debugtrace usermodel userdata shaftmodel shaftdata dynadll dynadata memorymapping")


def is_skipped(kind: str, name: str, value: str) -> bool:
    """Whether a property of a guarded class is left out. Of the actions, only a shape's `normalize` builds anything."""
    if name == "action" and kind != "relay":
        return not value.lower().startswith("n")
    return name in SKIPPED_PROPERTIES


@cache
def _reference() -> Any:
    engine = new_engine()
    engine("new circuit.reference")
    return engine


@cache
def commands() -> tuple[str, ...]:
    """In OpenDSS's order, which decides what an abbreviation means."""
    executive = _reference().Executive
    return tuple(executive.Command(number + 1).lower() for number in range(executive.NumCommands()))


@cache
def options() -> tuple[str, ...]:
    executive = _reference().Executive
    return tuple(executive.Option(number + 1).lower() for number in range(executive.NumOptions()))


@cache
def properties(kind: str) -> tuple[str, ...]:
    with suppress(DSSException):  # a control complains that it has nothing to control
        _reference()(f"new {kind}.reference")
    return tuple(name.lower() for name in _reference().Element.AllPropertyNames())
