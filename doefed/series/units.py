"""Units as files write them, and how each becomes the study's kW, °C or $/MWh."""

import re
from typing import NamedTuple


class Unit(NamedTuple):
    """The study's value is `factor` times the file's plus `offset`, and for an energy is then divided by hours."""

    name: str
    measures: str
    factor: float = 1.0
    offset: float = 0.0

    @property
    def is_energy(self) -> bool:
        return self.name in ("Wh", "kWh", "MWh")

    def __str__(self) -> str:
        return f"{self.name} in each interval" if self.is_energy else self.name


UNITS = {
    "w": Unit("W", "power", 1e-3),
    "kw": Unit("kW", "power"),
    "mw": Unit("MW", "power", 1e3),
    "wh": Unit("Wh", "power", 1e-3),
    "kwh": Unit("kWh", "power"),
    "mwh": Unit("MWh", "power", 1e3),
    "w/m2": Unit("W/m²", "irradiance"),
    "c": Unit("°C", "temperature"),
    "f": Unit("°F", "temperature", 5 / 9, -160 / 9),
    "k": Unit("K", "temperature", 1, -273.15),
    "$/mwh": Unit("$/MWh", "price"),
    "$/kwh": Unit("$/kWh", "price", 1e3),
    "c/kwh": Unit("c/kWh", "price", 10),
    "pu": Unit("pu", "voltage"),
}
_SUFFIXES = {
    r"_per_mwh$": "$/mwh",
    r"_c_per_kwh$": "c/kwh",
    r"_per_kwh$": "$/kwh",
    r"_(kw|mw|wh|kwh|mwh|pu)$": None,
    r"power_(w)$": None,
    r"(?:outdoor|temp|temperature)_([cfk])$": None,
}


def find_unit(text: str) -> Unit | None:
    """The unit that the text names, allowing for a degree sign or a square that an encoding has mangled."""
    plain = re.sub(r"deg(rees?)?|[^a-z0-9$/]", "", text.lower().replace("aud", "$").replace("a$", "$"))
    return UNITS.get({"w/m": "w/m2", "wm2": "w/m2", "celsius": "c", "fahrenheit": "f"}.get(plain, plain))


def split_heading(cell: str) -> tuple[str, str]:
    """A column's name, and the unit that it states in brackets or by its ending. The unit may be empty."""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", cell):
        return bracketed[1], bracketed[2]
    for pattern, unit in _SUFFIXES.items():
        if ending := re.search(pattern, cell.lower().replace(" ", "_")):
            return cell, unit or ending[1]
    return cell, ""
