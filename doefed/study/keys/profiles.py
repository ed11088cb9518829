"""Keys of [profiles]."""

from doefed.study.keys.base import File, Section, key


class Profiles(Section):
    load: File = key("profiles/load.csv", "Each customer's load.", validate_default=True)
    pv: File = key("profiles/pv.csv", "Each PV system's available power.", validate_default=True)
    weather: File = key("profiles/weather.csv", "Outdoor temperature.", validate_default=True)
    price: File = key("profiles/price.csv", "The spot price.", validate_default=True)
    hold: bool = key(False, "Hold each step's mean load and PV for the whole step, as the paper does.")
