"""Batched unbalanced load flow, and its exact gradients. Batches are (ports, cases)."""

from typing import NamedTuple

import numpy as np

from doefed.arrays import Array
from doefed.grid.network import Network

MAX_ITERATIONS = 60
MANY_CASES = 100
ADJOINT_ITERATIONS = 3


class Flow(NamedTuple):
    volts: Array
    current_a: Array
    solved: Array  # for each case; the others hold the idle state


def solve(network: Network, s_va: Array, idle_v: Array, tolerance_pu: float = 1e-6, start: Array | None = None) -> Flow:
    """Iterate V = V0 + Z conj(S / V) until no voltage moves by more than the tolerance."""
    idle = idle_v.astype(network.dtype)[:, None]
    within_v = (tolerance_pu * np.abs(idle)).astype(idle.real.dtype)
    s_conj = np.conj(s_va)
    if start is None and s_va.shape[1] >= MANY_CASES:  # their mean is a nearer start than no load
        start = solve(network, s_va.mean(axis=1, keepdims=True), idle_v, 1e-3).volts
    volts = idle if start is None else start
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            current_a = _currents(s_conj, volts)
            before, volts = volts, network.rise(current_a)
            volts += idle
            # The first case stands in for all until it has settled, which saves most of the comparisons.
            if (np.abs(volts[:, :1] - before[:, :1]) > within_v).any():
                continue
            if not (np.abs(volts - before) > within_v).any():
                break
        solved = (np.abs(volts - before) <= within_v).all(axis=0)
    if not solved.all():
        volts[:, ~solved], current_a[:, ~solved] = idle, 0
    return Flow(volts, current_a, solved)


def rough_currents(network: Network, s_va: Array, idle_v: Array, start: Array) -> Array:
    """The port currents after two iterations."""
    s_conj, idle = np.conj(s_va), idle_v.astype(network.dtype)[:, None]
    for _ in range(2):
        start = idle + network.rise(_currents(s_conj, start))
    return _currents(s_conj, start)


def _currents(s_conj: Array, volts: Array) -> Array:
    """conj(S / V), without the cost of complex division."""
    scale = np.abs(volts)
    scale *= scale
    np.reciprocal(scale, out=scale)
    current_a = s_conj * volts
    current_a *= scale
    return current_a


def gradient(network: Network, flow: Flow, weights: Array, iterations: int = ADJOINT_ITERATIONS) -> Array:
    """d/dP + j d/dQ, per kVA of each customer, of each case's Re(weights . I).

    The iterations add how every constant-power customer's current answers the change in voltage.
    """
    inverse = 1 / np.conj(flow.volts)
    answer = flow.current_a * inverse
    adjoint = weights
    for _ in range(iterations):
        adjoint = weights - network.rise_transposed(np.conj(adjoint * answer))
    return network.collect(adjoint * inverse)
