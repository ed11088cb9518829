"""Deciding that a run has stalled, and whose doing that is."""

from collections import defaultdict
from functools import cached_property

from doefed.errors import RunError, listing
from doefed.federation import roles
from doefed.federation.hub import Hub
from doefed.federation.session import Pulse, Session
from doefed.federation.stillness import Stillness
from doefed.study.keys import Study

HOSTS_FIRST_S = 3.0  # another host knows better which of its federates has stalled, so it gets to speak first


class Watchdog:
    def __init__(self, study: Study, host: str | None, session: Session, hub: Hub) -> None:
        self._study, self._session, self._hub = study, session, hub
        self._limit_s, self._here = study.federation.watchdog_s, roles.processes(study, host)
        self._watched = [name for name in self._here if name not in study.federation.federates]
        self._still = Stillness()
        self._frozen: defaultdict[str, Stillness] = defaultdict(Stillness)

    def check(self, pending: set[str], frozen: list[str]) -> None:
        """Raise RunError if a process has been frozen, or all have been still, for too long."""
        self._hub.check_other_hosts()
        self._frozen = defaultdict(Stillness, {name: self._frozen[name] for name in frozen})
        if overdue := [name for name in frozen if self._frozen[name].seconds(None) > self._limit_s]:
            raise self._verdict(f"{listing(overdue)} is frozen")
        pulses = {name: self._session.pulse(name) for name in self._watched if name in pending}
        still_s = self._still.seconds(pulses)
        if frozen or still_s <= self._limit_s or still_s <= self._limit_s + self._allowance_s(pulses):
            return
        busy = [name for name, pulse in pulses.items() if not (pulse and pulse.waiting)]
        if cause := f"{listing(busy)} has stalled" if busy else self._cause_elsewhere(pending):
            raise self._verdict(cause)
        self._still = Stillness()

    def _verdict(self, cause: str) -> RunError:
        return RunError(f"{cause} (federation.watchdog_s is {self._limit_s:g} s).")

    def _allowance_s(self, pulses: dict[str, Pulse | None]) -> float:
        """Time beyond the limit, for a bridge that may be waiting on its rack and for other hosts' watchdogs."""
        bridge, has_hosts = pulses.get(roles.BRIDGE), self._study.federation.hosts and not self._hub.parent
        with_rack = not bridge.waiting if bridge else roles.BRIDGE not in self._watched and not self._hub.parent
        return (self._rack_s if with_rack else 0) + (HOSTS_FIRST_S if has_hosts else 0)

    @cached_property
    def _rack_s(self) -> float:
        from doefed.rtds import longest_wait_s

        return longest_wait_s(self._study) if self._study.rtds.mode != "off" else 0

    def _cause_elsewhere(self, pending: set[str]) -> str:
        """All of our own are waiting. The first host sees every sample, so the others leave the verdict to it."""
        if parent := self._hub.parent:
            return "" if self._hub.answers(parent.name) else _lost([parent.name])
        if absent := self._hub.absent():
            return f"{listing(absent)} never joined"
        if lost := [host.name for host in self._study.federation.hosts[1:] if not self._hub.answers(host.name)]:
            return _lost(lost)
        ended_or_waiting = {*self._watched, *(name for name in self._here if name not in pending)}
        suspects = [name for name in roles.federates(self._study) if name not in ended_or_waiting]
        return f"{' or '.join(suspects) or 'HELICS'} has stalled"


def _lost(hosts: list[str]) -> str:
    return f"Host {listing(hosts)} does not answer: it or the link to it is down"
