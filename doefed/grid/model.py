"""An OpenDSS model made ready for a study: every supplied load is a constant-power customer."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, RunError, listing
from doefed.grid.engine import DSSException, LoadSetter, node_volts
from doefed.grid.script import compile_master

INJECTING = {"pvsystem": "PV system", "generator": "generator", "storage": "storage unit", "invcontrol": "InvControl"}
SWITCHED_OFF = (*INJECTING, "monitor", "energymeter")
SUPPLIED_V = 10.0
CONSTANT_POWER_PU = (0.3, 3)  # of a load's rated voltage; outside it OpenDSS makes the load an impedance
PLAUSIBLE_PU = (0.45, 2.4)  # of a load's rated voltage, with no load
SETTLED_PU = 1e-10  # change in voltage at which iteration stops
ROUNDING_PU = 1e-7  # a change this small that no longer shrinks is rounding
FEWEST_ITERATIONS, ENGINE_ITERATIONS, MOST_ITERATIONS = 4, 10, 200


class Diverged(RunError):
    """A load flow found no solution."""


class _Load(NamedTuple):
    name: str
    phases: list[int]
    starts: list[int]
    returns: list[int]
    rated_v: float


class Model:
    """A compiled feeder. A port is one phase of one customer; export is positive.

    Attributes:
        customers: names of the supplied loads in lower case, in the model's order.
        unsupplied: names of the loads that have no supply.
        port_customer: for each port, its customer's position in `customers`.
        port_phase: for each port, its OpenDSS node number.
        port_ends: (2, ports), the nodes that a port lies between, counted from 1 in `YNodeOrder`; 0 is ground.
        idle_v: each port's voltage with no load.
        rated_v: each port's voltage by its load's `kV`.
        own_s_kva: by load name, the injection that the master file gives it.
        own_load_mult: the master file's `LoadMult`.
        own_source_pu: by source name, the voltage that the master file gives it.
        switched_off: by class, the names of the elements that the master file leaves on and a study does not.
        notes: what a user should be told about how the model was taken.
    """

    def __init__(self, master: Path, frequency_hz: float | None = None) -> None:
        self.master = master
        self.dss, self.notes = compile_master(master, frequency_hz)
        self._source_pu: float | None = None
        try:
            self._read_own_settings()
            self._make_idle()
            self._find_ports()
            settled = self._settle()
        except DSSException as error:
            cause = " ".join(error.args[-1].split())
            raise InputError(f"{master}: OpenDSS cannot solve the model, even with no load: {cause}") from None
        if not settled:
            raise InputError(f"{master}: the load flow diverges with no load. Look for a part with no path to ground.")
        self._note_treatment()

    def node_volts(self) -> Array:
        """Complex voltage of ground and then of every node."""
        return node_volts(self.dss).copy()

    def port_volts(self) -> Array:
        starts, returns = node_volts(self.dss)[self.port_ends]
        return np.abs(starts - returns)

    def set_source(self, source_pu: float | None) -> None:
        """Set every source's voltage; None restores the model's own."""
        if source_pu != self._source_pu:
            for source in self.dss.Vsources:
                source.PU(source_pu or self.own_source_pu[source.Name()])
            self._source_pu = source_pu

    def solve(self, s_kva: Array) -> Array:
        """Port voltages, given each customer's injection as P + jQ."""
        self._setter.inject(s_kva)
        if self._settle():
            volts = self.port_volts()
            if (volts > self._collapsed_v).all():
                return volts
        self.dss.YMatrix.SolutionInitialized(False)  # forgets the diverged voltages
        raise Diverged(f"{self.master}: the load flow diverged. Check the size of the loads and the source.")

    def head_kva(self) -> complex:
        """Power that flows back into the source at the last solution."""
        return complex(*self.dss.Circuit.TotalPower())

    def _settle(self) -> bool:
        """Solve, and if the engine is not soon satisfied, go on until the customers' voltages stop changing.

        The engine judges every node, and one that is connected to nothing may never settle.
        """
        solution = self.dss.Solution
        solution.Solve()
        if solution.Converged():
            return True
        allowed = solution.MaxIterations()
        solution.MaxIterations(1)
        volts, last_change_pu, settled = self.port_volts(), np.inf, False
        for _ in range(MOST_ITERATIONS):
            solution.Solve()
            before, volts = volts, self.port_volts()
            change_pu = (np.abs(volts - before) / self.rated_v).max()
            if settled := change_pu < SETTLED_PU or last_change_pu <= change_pu < ROUNDING_PU:
                break
            last_change_pu = change_pu
        long_settled = last_change_pu == np.inf and change_pu < SETTLED_PU / 100  # so the engine waited in vain
        solution.MaxIterations(FEWEST_ITERATIONS if long_settled else allowed)
        return bool(settled)

    def _read_own_settings(self) -> None:
        self.own_s_kva = {load.Name().lower(): -complex(load.kW(), load.kvar()) for load in self.dss.Loads}
        self.own_load_mult: float = self.dss.Solution.LoadMult()
        self.own_source_pu = {source.Name(): source.PU() for source in self.dss.Vsources}
        self.switched_off = {kind: self._enabled(kind) for kind in SWITCHED_OFF}
        if not self.own_s_kva:
            raise InputError(f"{self.master}: the model has no loads, so there are no customers. Add a Load for each.")
        if unrated := [load.Name() for load in self.dss.Loads if not load.kV() > 0]:
            raise InputError(f"{self.master}: the kV of load {listing(unrated)} is not above zero. Correct it.")

    def _enabled(self, kind: str) -> list[str]:
        self.dss.Circuit.SetActiveClass(kind)
        elements, names = self.dss.ActiveClass, []
        more = elements.First()
        while more:
            if self.dss.CktElement.Enabled():
                names.append(elements.Name())
            more = elements.Next()
        return names

    def _make_idle(self) -> None:
        for kind in SWITCHED_OFF:
            self.dss(f"batchedit {kind}..* enabled=no")
        lowest, highest = CONSTANT_POWER_PU
        self.dss(f"batchedit load..* model=1 vminpu={lowest} vlowpu=0.2 vmaxpu={highest} kw=0.001 kvar=0")
        self.dss("set mode=snapshot loadmodel=powerflow algorithm=normal year=0 loadmult=1 controlmode=off")
        self.dss("calcvoltagebases")  # without bases, convergence is not judged in per unit
        self.dss(f"set tolerance={SETTLED_PU} miniterations=2 maxiterations={ENGINE_ITERATIONS}")
        self.dss.Solution.Solve()

    def _find_ports(self) -> None:
        idle, loads = self.node_volts(), [self._active_load() for _ in self.dss.Loads]
        lowest_v = {load.name: min(map(abs, idle[load.starts] - idle[load.returns])) for load in loads}
        self.unsupplied = [load.name for load in loads if not lowest_v[load.name] > SUPPLIED_V]
        loads = [load for load in loads if lowest_v[load.name] > SUPPLIED_V]
        if not loads:
            raise InputError(f"{self.master}: no load has a supply. {self._why_dead()}")
        self.customers = [load.name for load in loads]
        self.port_customer = np.repeat(np.arange(len(loads)), [len(load.phases) for load in loads])
        self.port_phase = np.array([phase for load in loads for phase in load.phases])
        self.port_ends = np.array([ends for load in loads for ends in zip(load.starts, load.returns, strict=True)]).T
        self.idle_v = self.port_volts()
        rated_v, supply_v = np.array([(load.rated_v, lowest_v[load.name]) for load in loads]).T
        self.rated_v = self._rerate(rated_v, supply_v)[self.port_customer]
        self._collapsed_v = CONSTANT_POWER_PU[0] * self.rated_v
        self._setter = LoadSetter(self.dss, self.customers)

    def _active_load(self) -> _Load:
        load, element = self.dss.Loads, self.dss.CktElement
        count, nodes, delta = element.NumPhases(), list(element.NodeRef()), load.IsDelta()
        returns = [*nodes[1:], nodes[0]][:count] if delta else [nodes[count]] * count
        rated_v = 1000 * load.kV() / (1 if delta or count == 1 else 3**0.5)
        return _Load(load.Name().lower(), list(element.NodeOrder())[:count], nodes[:count], returns, rated_v)

    def _rerate(self, rated_v: Array, idle_v: Array) -> Array:
        """Give a load whose kV is for another voltage level that of its bus, or it would not draw constant power."""
        wrong = (idle_v < PLAUSIBLE_PU[0] * rated_v) | (idle_v > PLAUSIBLE_PU[1] * rated_v)
        if wrong.any():
            for row in np.flatnonzero(wrong):
                self.dss.Loads.Name(self.customers[row])
                self.dss(f"more kv={self.dss.Loads.kV() * idle_v[row] / rated_v[row]}")
            self.dss.Solution.Solve()
            names = listing(self.customers[row] for row in np.flatnonzero(wrong))
            self.notes.append(f"The kV of these loads is far from their supply's, which is used instead: {names}.")
        return np.where(wrong, idle_v, rated_v)

    def _why_dead(self) -> str:
        solved_hz = self.dss.Solution.Frequency()
        source_hz = [source.Frequency() for source in self.dss.Vsources]
        if source_hz and solved_hz not in source_hz:
            return (
                f"The source runs at {source_hz[0]:g} Hz and the solution at {solved_hz:g} Hz."
                " Set feeder.frequency_hz, or put 'Set DefaultBaseFrequency' before 'New Circuit'."
            )
        return "Check the source's bus name and the switches."

    def _note_treatment(self) -> None:
        off = {label: len(self.switched_off[kind]) for kind, label in INJECTING.items()}
        if counts := _counts(off):
            self.notes.append(f"Switched off, since only customers inject in a study: {counts}.")
        held = {"regulator": len(self._enabled("regcontrol")), "capacitor": len(self._enabled("capacitor"))}
        if counts := _counts(held):
            self.notes.append(f"Taps and capacitors stay as the master file leaves them; no control acts: {counts}.")
        if self.unsupplied:
            self.notes.append(f"No supply, so not customers: {listing(self.unsupplied, 200)}.")


def _counts(by_label: dict[str, int]) -> str:
    return ", ".join(f"{count} {label}{'s' * (count > 1)}" for label, count in by_label.items() if count)
