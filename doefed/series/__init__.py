"""Time series from users' own files, recognised by content and fitted to a study's times."""

from doefed.series.opening import open_column, open_load, open_price, open_pv, open_weather
from doefed.series.series import Series

__all__ = ["Series", "open_column", "open_load", "open_price", "open_pv", "open_weather"]
