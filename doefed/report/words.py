"""Numbers, times and study keys as a reader wants them."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from doefed.study.keys import Time

KINDS = {"doe": "DOE houses", "non_doe": "Non-DOE houses", "passive": "Passive houses"}


def counted(count: float, thing: str) -> str:
    return f"{count:,.0f} {thing}{'' if count == 1 else 's'}"


def percent(part: float, whole: float) -> str:
    """Never 0 % for something, nor 100 % for less than all."""
    share = 100 * part / whole if whole else 0
    return "under 0.01 %" if 0 < share < 0.01 else "over 99.9 %" if 99.9 < share < 100 else f"{share:.3g} %"


def amount(value: float, unit: str) -> str:
    """Three significant figures, or whole units."""
    if 0 < abs(value) < 0.001:
        return f"under 0.001 {unit}"
    return f"{value:,.0f} {unit}" if abs(value) >= 100 else f"{value + 0.0:.3g} {unit}"


def duration(seconds: float) -> str:
    size, unit = next((size, unit) for size, unit in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= size)
    return amount(seconds / size, unit)


def zone(time: Time) -> str:
    offset = f"{time.start:%z}"
    return f"UTC{offset[:3]}:{offset[3:5]}"


def moment(when: datetime, time: Time) -> str:
    """On the study's clock, with the date if the study has several."""
    day = "%Y-%m-%d " * (time.start.date() != time.step_start(time.steps - 1).date())
    return when.astimezone(time.start.tzinfo).strftime(day + ("%H:%M:%S" if time.step_s % 60 else "%H:%M"))


def study_keys(study: dict[str, Any]) -> dict[str, str]:
    """Each key by the name that `--set` gives it."""
    return dict(_flat(study, ""))


def _flat(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flat(inner, f"{name}.{key}" if name else key)
    elif value not in (None, [], ""):
        yield name, str(value).lower() if isinstance(value, bool) else str(value)
