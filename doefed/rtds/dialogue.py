"""Single attempts at talking to a rack, under the rate limit, and the last word on stopping."""

import logging
import math
import threading
import time

from doefed.errors import RunError
from doefed.rtds.ends import bridge_end
from doefed.rtds.faults import Fault, LinkFault
from doefed.rtds.frames import Measurements
from doefed.rtds.link import POLL_S
from doefed.rtds.pacing import Timing
from doefed.rtds.points import PointMap
from doefed.rtds.screening import screen
from doefed.study.keys import Study

LAST_CONNECT_S = 0.05
STOP_WAIT_S = 0.28

log = logging.getLogger(__name__)


class Dialogue:
    """The bridge's side of the link. Only `end` may be called from a second thread or a signal handler."""

    def __init__(self, study: Study, points: PointMap, emulator_port: int | None = None) -> None:
        self.keys = study.rtds
        self.timing = Timing.of(study)
        self.words = Measurements(points)
        self.link = bridge_end(self.keys, self.words.size, emulator_port)
        self.name = f"rack at {self.keys.host}:{self.keys.port}" if self.keys.host else "emulator"
        self.ended = False
        self._writing = threading.RLock()  # re-entrant, since a signal handler runs in the thread that holds it
        self._sent_at = -math.inf
        self._in_force = b""  # the last command sent on this connection

    def sleep_until(self, moment: float) -> None:
        """Sleep until a time on the monotonic clock, unless the dialogue is ended first."""
        while not self.ended and (left_s := moment - time.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))
        self._require_live()

    def connect(self) -> None:
        self._require_live()
        if self.link.open(self.keys.timeout_s):
            self._in_force = b""

    def ask(self, command: bytes, *, repeat: bool = False) -> tuple[bytes, Fault]:
        """Put a command in force, and return the next believable frame with anything odd about how it came.

        A `repeat` is sent only if the rack needs a frame to answer, or may have lost the first.
        """
        try:
            self.connect()
            frame, oddity = self._converse(command, repeat)
        except LinkFault:
            with self._writing:
                self.link.drop()  # or a late or partial frame would be taken for the next
            self._in_force = b""
            self._require_live()
            raise
        screen(frame, self.words, self.keys)
        return frame, oddity

    def _converse(self, command: bytes, repeat: bool) -> tuple[bytes, Fault]:
        answers = self.keys.replies == "answer"
        self.sleep_until(self._sent_at + self.timing.gap_s)
        unasked = self._discard_until(0) and answers
        if answers or not (repeat and command == self._in_force):
            with self._writing:
                self._require_live()
                self._write(command)
            self._in_force = command
            if not answers:
                self._discard_until(self._sent_at + self.timing.settle_s)
        wait_s = self.timing.clock_s + self.keys.timeout_s
        frames, split = self.link.receive(time.monotonic() + wait_s)
        if not frames:
            raise LinkFault(
                Fault.SILENCE,
                f"no frame came in {wait_s:g} s. Check that the case is running, what makes it send, and rtds.replies.",
            )
        oddities = {Fault.JOINED: len(frames) > 1, Fault.SPLIT: split, Fault.UNASKED: unasked}
        return frames[-1], next((fault for fault, seen in oddities.items() if seen), Fault.NONE)

    def _discard_until(self, moment: float) -> bool:
        """Throw away frames that are too old to reflect the command, and say whether there were any."""
        found = False
        while self.link.receive(moment).frames:
            found = True
            if time.monotonic() >= moment:
                break
        return found

    def _write(self, frame: bytes) -> None:
        self.link.send(frame)
        self._sent_at = time.monotonic()

    def _require_live(self) -> None:
        if self.ended:
            raise RunError(f"The link to the {self.name} was stopped.")

    def end(self, last_frame: bytes | None) -> None:
        """Send a last frame and close. No frame follows it, and later calls do nothing."""
        if not self._writing.acquire(timeout=STOP_WAIT_S):
            return
        try:
            if not self.ended:
                self.ended = True
                if last_frame is not None:
                    self._send_last(last_frame)
                self.link.close()
        finally:
            self._writing.release()

    def _send_last(self, frame: bytes) -> None:
        try:
            if self.link.hung_up():
                self.link.drop()
            self.link.open(LAST_CONNECT_S)
            time.sleep(max(self._sent_at + self.timing.gap_s - time.monotonic(), 0))
            self._write(frame)
        except LinkFault as fault:
            if self.keys.host:
                log.warning("The safe frame was not sent, so the %s may keep its last values. %s", self.name, fault)
