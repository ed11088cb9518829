"""The network as the DNSP believes it to be."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from doefed.arrays import Array
from doefed.grid import loadflow
from doefed.grid.circuit import Circuit
from doefed.grid.limits import CURRENT, V_MIN, Limits
from doefed.grid.network import WHOLE_UP_TO_PORTS, Network, Transfer
from doefed.study.keys.network import Feeder

FACETS = 12


@dataclass(frozen=True)
class Grid:
    """A reduced network with its limits. Copies of a feeder share one."""

    network: Network
    limits: Limits
    transfer: Transfer

    @classmethod
    def of(
        cls,
        circuit: Circuit,
        customers: list[str],
        nominal_v: Array,
        keys: Feeder,
        whole_up_to: int = WHOLE_UP_TO_PORTS,
    ) -> Self:
        network = Network(circuit, whole_up_to=whole_up_to)
        limits = Limits.of(circuit, customers, nominal_v, keys)
        probes_a = np.random.default_rng(0).standard_normal((len(network.idle_v), 8)).view(complex)
        response = network.response(limits.rows, probes_a)
        limits = limits.distinct(response[:, 0], response[:, 1:])
        return cls(network, limits, network.transfer(limits.rows))

    @cached_property
    def facets(self) -> tuple[Array, Array]:
        """Each search's limit, and how far its first direction is turned from the quantity's own.

        A voltage points one way whatever the customers do. A current or an unbalance may point any way.
        """
        counts = np.where(self.limits.kind >= CURRENT, FACETS, 1)
        limit = np.repeat(np.arange(len(counts)), counts)
        return limit, np.exp(2j * np.pi * (np.arange(len(limit)) - np.searchsorted(limit, limit)) / FACETS)

    @cached_property
    def areas(self) -> tuple[Array, Array]:
        """In a network that is cut into areas: each customer's, and each facet's. It is -1 for those of none."""
        local, port_area = self.transfer.local, self.network.port_area
        inside = np.diff(local.indptr) > 0
        row_area = np.full(len(inside), -1)
        row_area[inside] = port_area[local.indices[local.indptr[:-1][inside]]]
        first_port = np.unique(self.network.port_customer, return_index=True)[1]
        return port_area[first_port], row_area[self.limits.quantity[self.facets[0]]]

    @cached_property
    def transfer_size(self) -> Transfer:
        """The transfer with every entry's size, which bounds how far currents can move a quantity."""
        transfer = self.transfer
        return Transfer(abs(transfer.idle), abs(transfer.local), abs(transfer.far), abs(transfer.feed))


@dataclass(frozen=True)
class Belief:
    """A grid with what measurements have added: the source's scale, and an amount to add to each limit's excess."""

    grid: Grid
    source_scale: float = 1.0
    allowance: Array | float = 0.0

    @cached_property
    def bound(self) -> Array:
        return self.grid.limits.bound - self.allowance

    def flow(self, s_kva: Array, tolerance_pu: float = 1e-6, start: Array | None = None) -> loadflow.Flow:
        """Solve (customers, cases) injections."""
        network = self.grid.network
        return loadflow.solve(network, network.spread(s_kva), self.source_scale * network.idle_v, tolerance_pu, start)

    def quantities(self, current_a: Array) -> Array:
        return self.source_scale * self.grid.transfer.idle + self.grid.transfer.at(current_a)

    def excess(self, s_kva: Array) -> Array:
        """(limits, cases): every limit's excess, infinite where there is no solution."""
        flow = self.flow(s_kva)
        excess = [self.grid.limits.excess(self.quantities(case)) + self.allowance for case in flow.current_a.T]
        return np.where(flow.solved, np.transpose(excess), np.inf)

    def port_pu_v(self, flow: loadflow.Flow) -> Array:
        """Port voltages on a 230 V base."""
        ports = len(flow.volts)
        scale = np.abs(self.grid.transfer.idle[:ports] / self.grid.network.idle_v)
        return np.abs(flow.volts) * scale.astype(flow.volts.real.dtype)[:, None]

    def voltage_limits_v(self) -> tuple[Array, Array]:
        """Each port's lowest and highest allowed voltage, on a 230 V base."""
        kind = self.grid.limits.kind
        return -self.bound[kind == V_MIN], self.bound[kind < V_MIN]
