"""Watching a run's processes until all are done or one has failed."""

import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from doefed import processes
from doefed.errors import RunError, listing
from doefed.federation.roles import BROKER, EMULATOR
from doefed.federation.session import PULSE, Session

POLL_S = 0.1
SPAWN_S = 3.0  # `helics run` has started everything by then
CAUSE_S = 0.2  # how long a consequence waits for its cause to show
GRACE_S = 0.6  # `helics run` kills the broker a second after it sees a death


class Interrupted(RunError):
    """The user stopped the run."""


class Watch:
    def __init__(self, session: Session) -> None:
        self._session, self._began = session, time.monotonic()
        self._members: dict[str, psutil.Process] = {}
        self._offspring: set[psutil.Process] = set()
        self.interrupted_by = ""

    def _look_for_members(self) -> None:
        """The launcher's other children, each with its name at the end of its command line, and theirs."""
        launcher = self._session.launcher
        for child in set(processes.descendants(launcher)) - self._offspring - set(self._members.values()):
            with suppress(psutil.Error, IndexError):
                if child.ppid() != launcher.pid:
                    self._offspring.add(child)
                elif (words := child.cmdline())[-1] != BROKER and any("federat" in word for word in words):
                    self._members.setdefault(words[-1], child)
        self._offspring -= {psutil.Process()}  # on Windows a venv's python.exe lies between

    def until_done(
        self, names: list[str], watchdog_s: float, owners: list[psutil.Process], absent: Callable[[], list[str]]
    ) -> None:
        """Return when every process has recorded its own end. `absent` names the federates that have not joined."""
        session, pulse, count = self._session, self._session.pulse_memory(BROKER), 0
        pending, moved_at, last = set(names), time.monotonic(), None
        while pending - {EMULATOR}:
            count += 1
            pulse[:] = PULSE.pack(count, False)
            if count % 10 == 1 or not pending <= self._members.keys():
                self._look_for_members()
            self._check_interruption(owners)
            gone = self._gone(pending)  # before the notes are read, since a process writes its note and then goes
            pending = {name for name in pending if not session.read(f"{name}.done")}
            if (failures := session.failures()) or gone & pending:
                self._blame(pending, owners, settle=not failures or failures[0]["consequence"])
            pulses = [session.pulse(name) for name in names]
            if pulses != last:
                moved_at, last = time.monotonic(), pulses
            elif time.monotonic() - moved_at > watchdog_s:
                raise RunError(
                    f"{self._stalled(pending, absent())} (federation.watchdog_s: nothing moved for {watchdog_s:g} s)."
                )
            time.sleep(POLL_S)
        if strays := self._members.keys() - set(names):
            raise RunError(
                f"The runner file starts {listing(sorted(strays))}, which the study lacks. Run `doefed runner`."
            )

    def _check_interruption(self, owners: list[psutil.Process]) -> None:
        if self.interrupted_by:
            raise Interrupted(f"Stopped by {self.interrupted_by}.")
        if not all(processes.alive(owner) for owner in owners):
            raise Interrupted("The program that started the run was stopped.")
        if name := self._session.read("terminated"):
            raise Interrupted(f"Stopped by SIGTERM to {name}.")

    def _gone(self, pending: set[str]) -> set[str]:
        late = time.monotonic() - self._began > SPAWN_S
        return {
            name for name in pending if (not processes.alive(self._members[name]) if name in self._members else late)
        }

    def _blame(self, pending: set[str], owners: list[psutil.Process], settle: bool) -> None:
        if settle:
            time.sleep(CAUSE_S)
            self._check_interruption(owners)
        failures = self._session.failures()
        gone = sorted(name for name in self._gone(pending) if not self._session.read(f"{name}.done"))
        if gone and gone[0] not in self._members:
            raise RunError(
                f"{listing(gone)} did not start. If the study's federates have changed, run `doefed runner`."
            )
        raise RunError(f"{listing(gone)} was killed or crashed." if gone else failures[0]["message"])

    def _stalled(self, pending: set[str], absent: list[str]) -> str:
        families = {name: [member, *processes.descendants(member)] for name, member in self._members.items()}
        if frozen := [name for name, family in families.items() if any(map(processes.frozen, family))]:
            return f"{listing(frozen)} is frozen"
        if absent:
            return f"{listing(absent)} never joined"
        if busy := [name for name in sorted(pending) if not ((pulse := self._session.pulse(name)) and pulse.waiting)]:
            return f"{listing(busy)} has stalled"
        return "Every federate here is waiting: an external federate, another host or the link to it has stalled"

    def end_all(self) -> None:
        """Ask every process to put its things away and go, then kill what is left."""
        with suppress(OSError):
            self._session.post("stop")
        self._look_for_members()
        members = list(self._members.values())
        for patience_s in (GRACE_S, 0.2):
            deadline = time.monotonic() + patience_s
            while any(map(processes.alive, members)) and time.monotonic() < deadline:
                time.sleep(0.01)
            processes.kill([*members, *self._offspring])
