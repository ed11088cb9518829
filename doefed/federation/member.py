"""A process of a run: it waits for the broker, reports its own end, and never outlives the broker."""

import os
import shutil
import signal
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
from doefed.federation.session import PULSE, Session, find_launcher
from doefed.study.keys import Study

POLL_S = 0.02
GUARD_S = 0.15
BROKER_START_S = 120


class Consequence(RunError):
    """A failure that another process caused."""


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
        self.name, self.session = name, Session(find_launcher())
        self.session.open()
        self.on_stop: list[Callable[[str], None]] = []  # each is given the cause, if the broker is not there to
        self.on_failure: list[Callable[[str], None]] = []
        self._stopping = threading.Lock()
        self._pulse, self._count = self.session.pulse_memory(name), 0
        self.plan = self._await_plan()
        threading.Thread(target=self._guard, daemon=True).start()
        self.study, self.folder = Study.model_validate(self.plan["study"]), Path(self.plan["folder"])

    def _await_plan(self) -> dict[str, Any]:
        deadline = time.monotonic() + BROKER_START_S
        while not (plan := self.session.read("plan")):
            if self.session.read("stop") or not processes.alive(self.session.launcher):
                leave(0)
            if time.monotonic() > deadline:
                raise RunError("No broker started. Write the runner file again with `doefed runner`.")
            time.sleep(POLL_S)
        return plan

    def wait_for(self, note: str) -> Any:
        """Another process's note. The broker's watchdog bounds the wait."""
        self.beat(waiting=True)
        while (content := self.session.read(note)) is None:
            time.sleep(POLL_S)
        self.beat(waiting=False)
        return content

    def beat(self, waiting: bool) -> None:
        self._count += 1
        self._pulse[:] = PULSE.pack(self._count, waiting)

    def _guard(self) -> None:
        broker, heard_at, last = processes.find(self.plan["broker"]), time.monotonic(), None
        while broker and processes.alive(broker):
            if self.session.read("stop"):
                self._stop("")
            if (pulse := self.session.pulse(BROKER)) != last:
                heard_at, last = time.monotonic(), pulse
            elif time.monotonic() - heard_at > self.plan["watchdog_s"]:
                self._stop(f"{BROKER} froze for {self.plan['watchdog_s']:g} s.", lambda: processes.kill([broker]))
            time.sleep(GUARD_S)
        self._stop(f"{BROKER} was killed.")

    def _stop(self, orphaned_by: str, last_act: Callable[[], None] = lambda: None) -> NoReturn:
        self._stopping.acquire()
        for hook in self.on_stop:
            with suppress(Exception):
                hook(orphaned_by)
        if orphaned_by:
            print(orphaned_by, file=sys.stderr)
            time.sleep(0.3)  # for the others to put their things away, before `helics run` sees a failure
            last_act()
            shutil.rmtree(self.session.folder, ignore_errors=True)
        leave(bool(orphaned_by))

    def fail(self, error: BaseException) -> NoReturn:
        """Tell the broker, and wait to be stopped: on any exit code but 0, `helics run` kills all where they stand."""
        consequence = isinstance(error, Consequence)
        message = str(error) if consequence else f"{self.name}: {describe(error)}"
        with suppress(OSError):
            print(message, file=sys.stderr)
        try:
            self.session.post(
                f"{self.name}.failed", {"message": message, "consequence": consequence, "time": time.time()}
            )
        except OSError:
            self._stop("")
        for hook in () if consequence else self.on_failure:
            with suppress(Exception):
                hook(message)
        while True:
            time.sleep(1)


def serve(work: Callable[[Member], None]) -> NoReturn:
    """Run a process's work under the name that ends its command line."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the broker answers Ctrl-C for all
    try:
        member = Member(sys.argv[-1])
    except (DoefedError, OSError) as error:
        sys.exit(describe(error))
    signal.signal(signal.SIGTERM, lambda *_: member.session.post("terminated", member.name))
    try:
        work(member)
        member.session.post(f"{member.name}.done")
    except BaseException as error:
        member.fail(error)
    leave(0)
