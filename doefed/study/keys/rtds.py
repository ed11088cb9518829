"""Keys of [rtds]."""

from typing import Literal

from doefed.study.keys.base import Section, key


class Rtds(Section):
    mode: Literal["off", "shadow", "plant"] = key(
        "off", "`shadow` records the rack's voltages beside the feeder's; `plant` uses them instead."
    )
    host: str | None = key(None, "The rack's address. Unset, the bundled emulator is started on loopback.")
