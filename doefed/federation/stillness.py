"""Timing how long something has stayed the same."""

import time

LONGEST_LOOK_S = 1.0


class Stillness:
    """A gap between two looks counts for a second at most, so a run that was suspended as a whole can resume."""

    def __init__(self) -> None:
        self._value: object = None
        self._looked_at, self._seconds = time.monotonic(), 0.0

    def seconds(self, value: object) -> float:
        """How long every look has found this value."""
        now = time.monotonic()
        self._seconds = self._seconds + min(now - self._looked_at, LONGEST_LOOK_S) if value == self._value else 0.0
        self._value, self._looked_at = value, now
        return self._seconds
