"""One host's HELICS broker. No call to it blocks for long, whatever has become of its peers."""

import hashlib
import json
import os
import socket
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import helics

from doefed import __version__
from doefed.errors import RunError
from doefed.federation import roles
from doefed.federation.address import KEY_VARIABLE, Address
from doefed.study.keys import Study
from doefed.study.keys.running import Host

ANSWER_S = 2.0
FAREWELL_S = 0.3  # for an error to reach other programs before this one goes
FINGERPRINT, FAILURE = "doefed_study", "doefed_failure"  # HELICS globals, each a JSON list of one string

Pause = Callable[[float], None]


class Hub:
    """`pause` sleeps, and raises if the user stops the run meanwhile."""

    def __init__(self, study: Study, host: str | None, address: Address, pause: Pause) -> None:
        self._study, self._host, self._pause = study, host, pause
        hosts = study.federation.hosts
        self.parent = hosts[0] if hosts and host != hosts[0].name else None
        if self.parent:
            self._await_parent(self.parent)
        warnings.filterwarnings("ignore", "This function will return a JSON object")  # of a query with no answer yet
        os.environ[KEY_VARIABLE] = address.key
        patience_s = max(study.federation.watchdog_s, 5 * ANSWER_S)
        self._broker = _within(
            patience_s, pause, helics.helicsCreateBroker, address.core, _broker_name(host), address.broker_init
        )
        if self._broker is None or not helics.helicsBrokerIsConnected(self._broker):
            raise RunError(
                f"The broker could not start with `{address.broker_init}`. Check broker_configs/broker.json."
            )
        if self.parent:
            self._await_admission(self.parent)
        elif hosts:
            self._tell(FINGERPRINT, _fingerprint(study))

    def _await_parent(self, parent: Host) -> None:
        limit_s = self._study.federation.watchdog_s
        deadline = time.monotonic() + limit_s
        while time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((parent.address, parent.port), timeout=1):
                return
            self._pause(0.2)
        raise RunError(
            f"Host {parent.name} did not answer at {parent.address}:{parent.port} in {limit_s:g} s "
            "(federation.watchdog_s). Start its runner file, and check the address and any firewall."
        )

    def _await_admission(self, parent: Host) -> None:
        deadline = time.monotonic() + 5 * ANSWER_S
        while not self._recall(FINGERPRINT):
            if time.monotonic() > deadline:
                raise RunError(f"Host {parent.name} refused this one. Give every host the same {KEY_VARIABLE}.")
            self._pause(0.1)

    def require_same_study(self) -> None:
        if self.parent and self._recall(FINGERPRINT) != _fingerprint(self._study):
            raise RunError(
                f"Hosts {self._host} and {self.parent.name} differ in their study or their version of doefed. "
                "Give every host the same."
            )

    def check_other_hosts(self) -> None:
        if self._study.federation.hosts and not self.parent and (failure := self._recall(FAILURE)):
            raise RunError(failure)

    def _tell(self, name: str, text: str) -> None:
        helics.helicsBrokerSetGlobal(self._broker, name, json.dumps([text]))

    def _recall(self, name: str) -> str:
        answer = self._ask("global_value", name)
        return str(answer[0]) if answer and isinstance(answer, list) else ""

    def _ask(self, target: str, question: str) -> Any:
        query = helics.helicsCreateQuery(target, question)
        return _within(ANSWER_S, self._pause, helics.helicsQueryBrokerExecute, query, self._broker)

    def answers(self, host: str) -> bool:
        return isinstance(self._ask(_broker_name(host), "federates"), list)

    def absent(self) -> list[str]:
        """The federates that have not joined."""
        joined = self._ask("root", "federates")
        return [name for name in roles.federates(self._study) if name not in joined] if isinstance(joined, list) else []

    def abort(self, message: str) -> None:
        """Tell external federates and other hosts why the run ends. The rest hear it from their supervisor."""
        keys = self._study.federation
        if self.parent:  # a global error goes down the tree of brokers, but not up
            _within(FAREWELL_S, time.sleep, self._tell, FAILURE, f"On host {self._host}: {message}")
        elif keys.hosts or any(each.external for each in keys.federates.values()):
            _within(FAREWELL_S, time.sleep, helics.helicsBrokerGlobalError, self._broker, 1, message.encode())
        else:
            return
        time.sleep(FAREWELL_S)

    def await_departures(self) -> None:
        """External federates and other hosts need the broker until they have left."""
        deadline = time.monotonic() + self._study.federation.watchdog_s
        while not helics.helicsBrokerWaitForDisconnect(self._broker, 100) and time.monotonic() < deadline:
            self._pause(0)


def _broker_name(host: str | None) -> str:
    return f"doefed_{host or roles.BROKER}"


def _fingerprint(study: Study) -> str:
    """The same on every host, wherever its files are."""
    text = json.dumps(study.model_dump(), default=lambda value: value.name if isinstance(value, Path) else str(value))
    return f"doefed-{__version__}-{hashlib.sha256(text.encode()).hexdigest()}"


def _within(seconds: float, pause: Pause, call: Callable[..., Any], *arguments: Any) -> Any:
    """A HELICS call's result, or None if it fails or takes longer."""
    results = [None]

    def attempt() -> None:
        try:
            results.append(call(*arguments))
        except helics.HelicsException as error:
            print(f"HELICS: {error}", flush=True)

    thread, deadline = threading.Thread(target=attempt, daemon=True), time.monotonic() + seconds
    thread.start()
    while thread.is_alive() and time.monotonic() < deadline:
        thread.join(0.05)
        pause(0)
    return results[-1]
