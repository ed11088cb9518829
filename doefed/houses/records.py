"""What households report of a sample and of a finished step."""

from typing import NamedTuple

from doefed.arrays import Array


class Injections(NamedTuple):
    """For each customer. Load, with the air conditioner in it, is consumed; PV is produced."""

    load_kw: Array
    load_kvar: Array
    pv_kw: Array
    pv_kvar: Array

    @property
    def net_kva(self) -> Array:
        return self.pv_kw - self.load_kw + 1j * (self.pv_kvar - self.load_kvar)


class Account(NamedTuple):
    """Each customer's step: means, then the temperature at its end, then counts of samples."""

    load_kw: Array
    pv_kw: Array
    curtailed_kw: Array
    inverter_loss_kw: Array  # the part of `curtailed_kw` that volt-watt, the kVA limit or a trip took
    ac_kw: Array
    indoor_c: Array
    outside_range: Array
    outside_envelope: Array
    link: Array
