"""One pass over the `meters` table."""

import numpy as np

from doefed.arrays import Array
from doefed.report.clock import least, most, spread
from doefed.report.focus import Focus
from doefed.report.run import Run
from doefed.report.words import KINDS

MOST_SAMPLES = 10


class Readings:
    """
    Attributes:
        voltage_pu: each sample's spread over all customers' phases.
        p_kw: by kind of customer, each sample's spread of net injections.
        lowest_pu, highest_pu: (steps in focus, customers).
        operating_kva: (steps in focus, houses in focus, samples), with at most `MOST_SAMPLES` evenly spaced samples.
    """

    def __init__(self, run: Run, focus: Focus) -> None:
        port_customer = run.customers_of(run.ports("meters"))
        first_ports = np.searchsorted(port_customer, np.arange(len(run.customers)))
        nominal_v = run.customers["nominal_v"].to_numpy()[port_customer]
        voltage_pu, lowest_pu, highest_pu, operating_kva = [], [], [], []
        p_kw: dict[str, list[Array]] = {kind: [] for kind in KINDS if kind in run.kind}
        for steps, grid in run.grids("meters", ("p_kw", "q_kvar", "voltage_v"), len(port_customer)):
            v_pu = grid["voltage_v"] / nominal_v
            s_kva = np.add.reduceat(grid["p_kw"] + 1j * grid["q_kvar"], first_ports, axis=1)
            voltage_pu.append(spread(v_pu))
            for kind, spreads in p_kw.items():
                spreads.append(spread(s_kva.real[:, run.kind == kind]))
            for step in np.intersect1d(steps, focus.steps):
                samples = np.flatnonzero(steps == step)
                lowest_pu.append(np.fmin.reduceat(least(v_pu[samples].T), first_ports))
                highest_pu.append(np.fmax.reduceat(most(v_pu[samples].T), first_ports))
                operating_kva.append(s_kva[np.ix_(samples[:: -(-len(samples) // MOST_SAMPLES)], focus.houses)].T)
        self.voltage_pu = np.concatenate(voltage_pu)
        self.p_kw = {kind: np.concatenate(spreads) for kind, spreads in p_kw.items()}
        self.lowest_pu, self.highest_pu = np.array(lowest_pu), np.array(highest_pu)
        self.operating_kva = np.array(operating_kva)
