"""An OpenDSS model made ready for a study: every supplied load is a constant-power customer."""

from pathlib import Path

import numpy as np

from doefed.arrays import Array
from doefed.errors import InputError, RunError
from doefed.grid.script import compile_master

SWITCHED_OFF = ("pvsystem", "generator", "storage", "invcontrol", "monitor", "energymeter")
SUPPLIED_V = 10.0


class Diverged(RunError):
    """A load flow found no solution."""


class Model:
    """A compiled feeder. A port is one phase of one customer; export is positive.

    Attributes:
        customers: names of the supplied loads in lower case, in the model's order.
        unsupplied: names of the loads that have no supply.
        port_customer: for each port, its customer's position in `customers`.
        port_phase: for each port, its OpenDSS node number.
        port_ends: (2, ports), the nodes that a port lies between, counted from 1 in `YNodeOrder`; 0 is ground.
        idle_v: each port's voltage with no load.
        notes: what a user should be told about how the model was taken.
    """

    def __init__(self, master: Path, frequency_hz: float | None = None) -> None:
        self.master = master
        self.dss, self.notes = compile_master(master, frequency_hz)
        for kind in SWITCHED_OFF:
            self.dss(f"batchedit {kind}..* enabled=no")
        self.dss("batchedit load..* model=1 vminpu=0.3 vlowpu=0.2 vmaxpu=3 kw=0.001 kvar=0")
        self.dss("set mode=snapshot loadmult=1 controlmode=off tolerance=1e-6 miniterations=10 maxiterations=200")
        self.dss("calcvoltagebases")
        self.dss.Solution.Solve()
        self.own_source_pu = {source.Name(): source.PU() for source in self.dss.Vsources}
        self._source_pu: float | None = None
        self._find_ports()

    def _find_ports(self) -> None:
        node = {name.lower(): number for number, name in enumerate(self.dss.Circuit.YNodeOrder(), 1)}
        idle = self.node_volts()
        self.customers: list[str] = []
        self.unsupplied: list[str] = []
        self._indices: list[int] = []
        ports = []
        for load in self.dss.Loads:
            element = self.dss.CktElement
            bus, nodes, phases = element.BusNames()[0].split(".")[0].lower(), element.NodeOrder(), element.NumPhases()
            ends = [node[f"{bus}.{number}"] if number else 0 for number in nodes]
            returns = np.roll(ends, -1)[:phases] if load.IsDelta() else [ends[phases]] * phases
            if np.abs(idle[ends[:phases]] - idle[returns]).min() > SUPPLIED_V:
                ports += [(len(self.customers), nodes[k], ends[k], returns[k]) for k in range(phases)]
                self.customers.append(load.Name().lower())
                self._indices.append(load.Idx())
            else:
                self.unsupplied.append(load.Name().lower())
        if not ports:
            raise InputError(f"{self.master}: no load has a supply, so there are no customers.")
        table = np.array(ports).T
        self.port_customer, self.port_phase, self.port_ends = table[0], table[1], table[2:]
        self.idle_v = self.port_volts()

    def node_volts(self) -> Array:
        """Complex voltage of ground and then of every node."""
        return np.append(0, np.asarray(self.dss.Circuit.YNodeVArray()).view(complex))

    def port_volts(self) -> Array:
        volts = self.node_volts()
        return np.abs(volts[self.port_ends[0]] - volts[self.port_ends[1]])

    def set_source(self, source_pu: float | None) -> None:
        """Set every source's voltage; None restores the model's own."""
        if source_pu != self._source_pu:
            for source in self.dss.Vsources:
                source.PU(source_pu or self.own_source_pu[source.Name()])
            self._source_pu = source_pu

    def solve(self, s_kva: Array) -> Array:
        """Port voltages, given each customer's injection as P + jQ."""
        loads = self.dss.Loads
        for index, s in zip(self._indices, s_kva.tolist(), strict=True):
            loads.Idx(index)
            loads.kW(-s.real)  # first, since it rescales kvar
            loads.kvar(-s.imag)
        self.dss.Solution.Solve()
        if not self.dss.Solution.Converged():
            self.dss("set mode=snapshot controlmode=off")  # forgets the diverged voltages
            raise Diverged(f"{self.master}: the load flow diverged. Check the size of the loads and the source.")
        return self.port_volts()

    def head_kva(self) -> complex:
        """Power that flows back into the source at the last solution."""
        return complex(*self.dss.Circuit.TotalPower())
