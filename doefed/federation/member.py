"""A process of a run: it waits for the broker, reports its own end, and never outlives the broker."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from doefed import processes
from doefed.errors import DoefedError, RunError
from doefed.federation.roles import BROKER
from doefed.federation.session import Failure, Session, find_launcher
from doefed.federation.signals import StopSignals
from doefed.federation.stillness import Stillness
from doefed.study.keys import Study

POLL_S = 0.02
GUARD_S = 0.15
BROKER_START_S = 120
TIDY_S = 0.3  # for the others to put their things away, before `helics run` sees a failure


class BadMessage(RunError):
    """What another federate sent cannot be used. If that one has crashed, its own account is the better."""


class Consequence(RunError):
    """HELICS ended the run, for a cause that lies elsewhere."""


def leave(code: int) -> NoReturn:
    """Exit at once, whatever other threads are blocked in."""
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)


def describe(error: BaseException) -> str:
    if isinstance(error, DoefedError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'A file or socket'}: {error.strerror or error}."
    traceback.print_exception(error)
    return f"an internal error, {type(error).__name__}: {error}. Its log has the traceback."


class Member:
    def __init__(self, name: str) -> None:
        self.name, self.session, self._signals = name, Session(find_launcher()), StopSignals()
        self.session.open()
        self.on_stop: list[Callable[[str], None]] = []  # each is given the cause, if the broker is not there to
        self.beat = self.session.heart(name).beat
        self._stopping, self._broker_still = threading.Lock(), Stillness()
        self.plan = self._await_plan()
        self.study, self.folder = Study.model_validate(self.session.read("study.json")), Path(self.plan["folder"])
        threading.Thread(target=self._guard, daemon=True).start()

    def _await_plan(self) -> dict[str, Any]:
        while not (plan := self.session.read("plan")):
            if not processes.alive(self.session.launcher) or self._broker_silent_s() > BROKER_START_S:
                self._stop("No broker started. If there is none in the runner file, run `doefed runner`.")
            self._pause(POLL_S)
        return plan

    def _broker_silent_s(self) -> float:
        return self._broker_still.seconds(self.session.pulse(BROKER))

    def _pause(self, seconds: float) -> None:
        """Sleep, unless a signal or the broker says to stop."""
        if signal := self._signals.wait(seconds):
            with suppress(OSError):
                self.session.post("interrupted", f"{signal} to {self.name}")
            self._stop("")
        if (orphaned_by := self.session.read("stop")) is not None:
            self._stop(orphaned_by)

    def wait_for(self, note: str) -> Any:
        """Another process's note. The broker's watchdog bounds the wait."""
        self.beat(waiting=True)
        while (content := self.session.read(note)) is None:
            time.sleep(POLL_S)
        self.beat(waiting=False)
        return content

    def _guard(self) -> None:
        broker, limit_s = processes.find(self.plan["broker"]), self.study.federation.watchdog_s
        while broker and processes.alive(broker):
            if self._broker_silent_s() > limit_s:
                self._stop(f"{BROKER} is frozen (federation.watchdog_s is {limit_s:g} s).")
            self._pause(GUARD_S)
        self._stop(f"{BROKER} was killed or crashed.")

    def _stop(self, orphaned_by: str) -> NoReturn:
        """Put things away and go. With the broker gone, also do what it would have done."""
        self._stopping.acquire()
        if orphaned_by:
            with suppress(OSError):
                self.session.post("stop", orphaned_by)
        for hook in self.on_stop:
            with suppress(Exception):
                hook(orphaned_by)
        if orphaned_by:
            with suppress(OSError):
                print(orphaned_by, file=sys.stderr)
            time.sleep(TIDY_S)
            if (plan := self.session.read("plan")) and (broker := processes.find(plan["broker"])):
                processes.kill([broker])
            self.session.close()
        leave(bool(orphaned_by))

    def fail(self, error: BaseException) -> NoReturn:
        """Tell the broker, and wait to be stopped: on any exit code but 0, `helics run` kills all where they stand."""
        distance = 2 if isinstance(error, Consequence) else int(isinstance(error, BadMessage))
        message = str(error) if distance else f"{self.name}: {describe(error)}"
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)
        try:
            self.session.post(f"{self.name}.failed", Failure(distance, time.time(), message))
        except OSError:
            self._stop("")
        while True:
            time.sleep(1)


def serve(work: Callable[[Member], None]) -> NoReturn:
    """Run a process's work under the name that ends its command line."""
    try:
        member = Member(sys.argv[-1])
    except (DoefedError, OSError) as error:
        sys.exit(describe(error))
    try:
        work(member)
        member.session.post(f"{member.name}.done")
    except BaseException as error:
        member.fail(error)
    leave(0)
