"""Wall-clock time: when each sample is due, and how long things may take."""

from dataclasses import dataclass
from typing import Self

from doefed.errors import Faults
from doefed.rtds.link import FRAME_GAP_S
from doefed.study.keys import Study


@dataclass(frozen=True)
class Timing:
    """A study's intervals in wall-clock seconds. All are zero in an unpaced run.

    Attributes:
        sample_s: from one sample to the next.
        clock_s: between the frames of a rack on its own clock; zero for one that answers.
        settle_s: after sending, before a frame from such a rack counts.
        gap_s: the least time between two of our frames.
        deadline_s: the lateness at which a sample is missed.
    """

    sample_s: float = 0.0
    clock_s: float = 0.0
    settle_s: float = 0.0
    gap_s: float = 0.0
    deadline_s: float = 0.0

    @classmethod
    def of(cls, study: Study) -> Self:
        keys = study.rtds
        if keys.pace is None:
            return cls()
        sample_s, own_clock = study.time.sample_s / keys.pace, keys.replies == "clock"
        return cls(
            sample_s=sample_s,
            clock_s=(keys.clock_s or study.time.sample_s) / keys.pace if own_clock else 0,
            settle_s=keys.settle_s / keys.pace if own_clock else 0,
            gap_s=1 / keys.max_frames_per_s,
            deadline_s=keys.deadline_s or sample_s / 10,
        )


def check_timing(study: Study) -> None:
    """Raise InputError if no run could keep the pace that the study asks for."""
    keys, timing, faults = study.rtds, Timing.of(study), Faults()
    if timing.sample_s < timing.gap_s:
        faults.add(
            f"rtds.speed: {keys.pace:g} needs {1 / timing.sample_s:g} frames a second, and rtds.max_frames_per_s is "
            f"{keys.max_frames_per_s:g}. Set speed to {study.time.sample_s * keys.max_frames_per_s:g} or less."
        )
    if timing.clock_s > timing.sample_s:
        faults.add(
            f"rtds.clock_s: the rack would send less often than every sample ({study.time.sample_s} s). "
            "Shorten the case's clock, or lengthen time.sample_s."
        )
    if timing.settle_s > timing.sample_s / 4:
        faults.add(f"rtds.settle_s: it may be a quarter of a sample at most, {study.time.sample_s / 4:g} s.")
    faults.raise_any()


def longest_wait_s(study: Study) -> float:
    """The longest that connecting, or one exchange, may block before it returns or gives up."""
    keys, timing = study.rtds, Timing.of(study)
    connect_s, reply_s = keys.timeout_s, timing.settle_s + timing.clock_s + keys.timeout_s
    attempt_s = connect_s + timing.gap_s + reply_s + 2 * FRAME_GAP_S
    return timing.sample_s + keys.give_up_s + keys.backoff_max_s + 2 * attempt_s
