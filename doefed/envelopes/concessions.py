"""What a DOE house can give up from the widest envelope that it could use, and at what cost."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.regions import COOLING, PV, REACTIVE, Preferences, Ranges, Regions

LOW, HIGH = range(2)

# Each concession moves one end of one segment inward. Its cost, in kW of PV, rises from its first kW to its last.
# fmt: off
CONCESSIONS = {
    #                 segment   end   first   last
    "spare_import":  (PV,       LOW,  0.0002, 0.002),
    "spare_supply":  (REACTIVE, HIGH, 0.0002, 0.002),
    "spare_absorb":  (REACTIVE, LOW,  0.0002, 0.002),
    "absorb":        (REACTIVE, HIGH, 0.005,  0.02),
    "supply":        (REACTIVE, LOW,  0.005,  0.02),
    "room_to_cut":   (COOLING,  HIGH, 0.1,    1.0),   # both rooms are in units of envelopes.room_value
    "room_to_raise": (COOLING,  LOW,  0.1,    1.0),
    "curtail":       (PV,       HIGH, 1.0,    2.0),
    "shed":          (COOLING,  LOW,  20.0,   60.0),
    "overcool":      (COOLING,  HIGH, 50.0,   150.0),
}
# fmt: on
NAMES = list(CONCESSIONS)
SEGMENT, END, FIRST, LAST = (np.array(column) for column in zip(*CONCESSIONS.values(), strict=True))
SPARE_IMPORT, CURTAIL, OVERCOOL = (NAMES.index(name) for name in ("spare_import", "curtail", "overcool"))
ROOMS = [NAMES.index("room_to_cut"), NAMES.index("room_to_raise")]


@dataclass(frozen=True)
class Concessions:
    """Amounts are (concessions, houses). Conceding only ever shrinks an envelope, and leaves it obeyable."""

    widest: Regions
    houses: Array
    most: Array
    first_cost: Array
    last_cost: Array

    @classmethod
    def of(
        cls, ranges: Ranges, houses: Array, wish: Preferences, export_kw: Array, import_kw: Array, room_value: float
    ) -> Self:
        # The connection limits bound the widest envelope. Where they cut into the preferred injection,
        # PV gives way to the export limit and cooling to the import limit.
        p_high = np.clip(export_kw, wish.dark_high_kw, wish.p_high_kw)
        p_low = np.minimum(wish.p_low_kw, p_high)
        ac_low = np.clip(-import_kw - p_low, -wish.ac_more_kw, wish.ac_less_kw)
        ac_high = np.maximum(np.clip(export_kw - p_high, 0, wish.ac_less_kw), ac_low)
        dark = np.clip(-import_kw - ac_low, wish.dark_low_kw, p_low)
        # Spare Q lets a curtailed house use its own PV for more cooling.
        trade_kvar = (wish.pv_q_per_p - wish.ac_q_per_p) * wish.ac_more_kw
        spare_supply, spare_absorb = (wish.reactive_kvar + np.maximum(sign * trade_kvar, 0) for sign in (1, -1))

        widest = Regions.boxes(ranges).with_ends(
            houses,
            np.array([dark, ac_low, wish.rest_low_kvar - spare_absorb]),
            np.array([p_high, ac_high, wish.rest_high_kvar + spare_supply]),
        )
        widest.direction[PV, houses] = 1 + 1j * wish.pv_q_per_p
        widest.direction[COOLING, houses] = 1 + 1j * wish.ac_q_per_p
        most = {
            "spare_import": p_low - dark,
            "spare_supply": spare_supply,
            "spare_absorb": spare_absorb,
            "absorb": wish.reactive_kvar,
            "supply": wish.reactive_kvar,
            "room_to_cut": ac_high - np.maximum(ac_low, 0),
            "room_to_raise": -ac_low,
            "curtail": p_high - wish.dark_high_kw,
            "shed": ac_high - np.maximum(ac_low, 0),
            "overcool": np.minimum(wish.ac_more_in_comfort_kw, -ac_low),
        }
        unit = np.where(np.isin(np.arange(len(NAMES)), ROOMS), room_value, 1.0)
        return cls(widest, houses, np.maximum([most[name] for name in NAMES], 0), FIRST * unit, LAST * unit)

    @property
    def length(self) -> Array:
        """(3, houses): the most that a segment's two ends can concede between them."""
        return 2 * self.widest.half[:, self.houses]

    def of_houses(self, which: Array) -> Self:
        return replace(self, houses=self.houses[which], most=self.most[:, which])

    def after(self, amounts: Array) -> Self:
        """What is left to concede."""
        return replace(self, widest=self.regions(amounts), most=self.most - amounts)

    def to_preferred(self, curtailed_share: float = 0.0) -> Array:
        """The amounts that leave each house its preferred injection, less a share of its PV, and no more."""
        amounts = self.most * np.array([name.startswith(("spare", "room")) for name in NAMES])[:, None]
        amounts[CURTAIL] = curtailed_share * self.most[CURTAIL]
        amounts[SPARE_IMPORT] = np.maximum(amounts[SPARE_IMPORT] - amounts[CURTAIL], 0)
        return amounts

    def moves(self, amounts: Array) -> Array:
        """(2, 3, houses): how far each end of each segment moves in."""
        moved = np.zeros((2, 3, len(self.houses)))
        np.add.at(moved, (END, SEGMENT), amounts)
        return moved

    def regions(self, amounts: Array) -> Regions:
        moved = self.moves(amounts)
        low, high = self.widest.low[:, self.houses] + moved[LOW], self.widest.high[:, self.houses] - moved[HIGH]
        return self.widest.with_ends(self.houses, np.minimum(low, high), high)

    def relief(self, slopes: Array, amounts: Array) -> Array:
        """How much these amounts lower each cut's excess."""
        low, high = self.moves(amounts).reshape(2, -1).astype(slopes.dtype)
        flat = slopes.reshape(len(low), slopes.shape[-1])
        return (high + low) @ np.maximum(flat, 0) - low @ flat
