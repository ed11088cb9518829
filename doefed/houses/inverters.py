"""Volt-var, volt-watt and the sustained over-voltage trip of AS/NZS 4777.2, on sampled voltages."""

import numpy as np

from doefed.arrays import Array
from doefed.study.keys.demand import FieldConditions

MEAN_S = 600
RECONNECT_S = 60
RECONNECT_V = 253.0
OUTLOOK_V = 2.5  # how far voltage is taken to move within a step, when a range of Q is reported
MOST_GAIN, LEAST_GAIN = 0.3, 0.02


class Follower:
    """Moves part of the way to a target each sample, and halves that part whenever the target changes side.

    A feeder's inverters all answer the same voltages a sample late. Following the curves in full would
    overshoot by several times; this way they settle on the curves exactly.
    """

    def __init__(self, start: Array) -> None:
        self.value = start
        self._gain = np.full(len(start), MOST_GAIN)
        self._error = np.zeros(len(start))

    def follow(self, target: Array) -> None:
        error = target - self.value
        self._gain = np.clip(self._gain * np.where(error * self._error < 0, 0.5, 1.15), LEAST_GAIN, MOST_GAIN)
        self.value, self._error = self.value + self._gain * error, error


class Inverters:
    """Voltages are on a 230 V base. Q has priority over P within the kVA rating."""

    def __init__(self, keys: FieldConditions, rated_kva: Array, sample_s: int) -> None:
        self._keys, self._rated_kva, self._sample_s = keys, rated_kva, sample_s
        self._var, self._watt = Follower(np.zeros(len(rated_kva))), Follower(np.ones(len(rated_kva)))
        self._recent_v = np.full((max(MEAN_S // sample_s, 1), len(rated_kva)), 230.0)
        self._calm_s = np.zeros(len(rated_kva))
        self._seen = 0
        self.tripped = np.zeros(len(rated_kva), bool)

    def _volt_var(self, volts: Array) -> Array:
        return np.interp(volts, *np.transpose(self._keys.volt_var))

    def observe(self, volts: Array) -> None:
        """Answer a sample's voltages. An inverter with no reading sees 230 V."""
        volts = np.nan_to_num(volts, nan=230.0)
        self._var.follow(self._volt_var(volts))
        self._watt.follow(np.interp(volts, *np.transpose(self._keys.volt_watt)))
        self._recent_v[self._seen % len(self._recent_v)] = volts
        self._seen += 1
        self._calm_s = np.where(volts < RECONNECT_V, self._calm_s + self._sample_s, 0)
        sustained = (self._seen >= len(self._recent_v)) & (self._recent_v.mean(axis=0) > self._keys.trip_v)
        self.tripped = sustained | (self.tripped & (self._calm_s < RECONNECT_S))

    @property
    def q_kvar(self) -> Array:
        return self._var.value * self._rated_kva * ~self.tripped

    def most_kw(self, q_kvar: Array) -> Array:
        within_kva = np.sqrt(np.maximum(self._rated_kva**2 - q_kvar**2, 0))
        return np.minimum(within_kva, self._watt.value * self._rated_kva) * ~self.tripped

    def q_outlook_kvar(self) -> tuple[Array, Array]:
        """The least and most Q to expect in the coming step."""
        if self._seen:
            last_v = self._recent_v[(self._seen - 1) % len(self._recent_v)]
            low_v, high_v = last_v - OUTLOOK_V, last_v + OUTLOOK_V
        else:
            low_v, high_v = np.full((2, len(self._rated_kva)), [[230.0], [RECONNECT_V]])
        low, high = (self._volt_var(volts) * self._rated_kva for volts in (high_v, low_v))
        return np.minimum(low, self.q_kvar), np.maximum(high, self.q_kvar)
