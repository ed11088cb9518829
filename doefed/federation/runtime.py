"""A HELICS federate: its clock, and typed messages with their tags checked.

HELICS time leads the study by one sample. A step is settled in 1 ms ticks, from 1 s before its first sample.
"""

import json
import os
import random
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import helics
import numpy as np
import psutil
from helics import capi

from doefed.arrays import Array
from doefed.errors import InputError, listing
from doefed.federation import messages
from doefed.federation.configs import expand, federate_config, peers
from doefed.federation.member import POLL_S, BadMessage, Consequence, Member, serve
from doefed.federation.messages import Message, Record, Tag
from doefed.federation.roles import RECORDER, role_of
from doefed.results.records import Usage

SETTLING_MS = 1000
LEAD_STEPS = 2  # how far households may be ahead of the recorder
SLOW_S, LONGEST_POLL_S = 0.15, 1.0
RANGES_TICK, ENVELOPES_TICK, OFFER_TICK = range(3)  # before a step; round r is broadcast at 2r + 1, answered at 2r + 2
INJECTIONS_TICK, VOLTAGES_TICK, READINGS_TICK = range(3)  # after a sample's time


class Federate:
    def __init__(self, member: Member) -> None:
        self.member, self.study, self.number = member, member.study, role_of(member.name)[1]
        self.peers = peers(self.study, member.name)
        config = federate_config(self.study, member.folder, member.name)
        environment = member.plan["environment"]
        os.environ.update(environment)
        config |= {"core_type": environment["HELICS_CORE_TYPE"]}
        config |= {"core_init_string": environment["HELICS_CORE_INIT_STRING"]}
        self._handle = _create(config, member.name)
        self._core = helics.helicsFederateGetCore(self._handle)
        self._publications = {
            entry["key"]: helics.helicsFederateGetPublicationByIndex(self._handle, index)
            for index, entry in enumerate(config["publications"])
        }
        self._inputs = {
            entry["key"]: helics.helicsFederateGetInputByTarget(self._handle, entry["key"])
            for entry in config["subscriptions"]
        }
        self._required = [entry["key"] for entry in config["subscriptions"] if entry.get("required")]
        self._waited_s, self._sent_bytes, self._received_bytes = 0.0, 0, 0
        self._dnsp_is_slow = True

    def _wait(self, call: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        if self.study.federation.jitter_s:
            time.sleep(self.study.federation.jitter_s * random.random() ** 8)
        self.member.beat(waiting=True)
        result = call(self._handle, *arguments)
        self.member.beat(waiting=False)
        self._waited_s += time.perf_counter() - began
        return result

    def introduce(self, *introductions: tuple[Message[Any], Any]) -> None:
        """Publish what holds for the whole run, and go to time 0, where the others' can be read."""
        try:
            self._wait(helics.helicsFederateEnterInitializingMode)
            for message, record in introductions:
                self.send(message, record)
            self._wait(helics.helicsFederateEnterExecutingMode)
        except helics.HelicsException as error:  # which does not say which input it means
            if "is required" in str(error) and (lacking := [k for k in self._required if not self.is_published(k)]):
                raise bad_message(listing(lacking), f"has no publisher, and {self.member.name} needs it") from None
            raise
        if helics.helicsFederateGetState(self._handle) != helics.HelicsFederateState.EXECUTION:
            raise Consequence("HELICS ended the run before it began. The federates' logs say why.")

    def _go_to(self, ms: int) -> None:
        granted = self._wait(helics.helicsFederateRequestTime, ms / 1000)
        if abs(granted * 1000 - ms) > 0.5:
            raise Consequence(f"The federation ended early: {self.member.name} asked for {ms / 1000} s, got {granted}.")

    def after_introductions(self) -> None:
        """Go to 1 ms, where what others published at time 0 can be read."""
        self._go_to(1)

    def steps(self) -> Iterator[int]:
        for step in range(self.study.time.steps):
            yield step
            if not step:  # the first step waits for the slowest start-up
                self._began, self._waited_s = time.perf_counter(), 0.0

    def before(self, step: int, tick: int) -> None:
        self._go_to(1000 * (step * self.study.time.step_s + self.study.time.sample_s) - SETTLING_MS + tick)

    def at(self, sample: int, tick: int) -> None:
        self._go_to(1000 * (sample + 1) * self.study.time.sample_s + tick)

    def announce_done(self, steps: int) -> None:
        helics.helicsFederateSetGlobal(self._handle, f"{self.member.name}/steps_done", str(steps))

    def _await_done(self, name: str, steps: int) -> None:
        """Sleep until another federate has announced this many steps."""

        def ask(handle: Any) -> None:
            query, began = helics.helicsCreateQuery("global_value", f"{name}/steps_done"), time.monotonic()
            while helics.helicsCoreIsConnected(self._core):  # if it is not, the next time request says why
                if isinstance(done := helics.helicsQueryExecute(query, handle), int) and done >= steps:
                    break
                time.sleep(min(POLL_S + (time.monotonic() - began) / 30, LONGEST_POLL_S))
            helics.helicsQueryFree(query)

        self._wait(ask)

    def keep_pace(self, step: int) -> None:
        """Stay near the recorder, so that messages do not pile up.

        A subscription would do it too, but each loop of time dependencies multiplies HELICS's timing messages.
        """
        if step > LEAD_STEPS:
            self._await_done(RECORDER, step - LEAD_STEPS)

    def await_envelopes(self, step: int) -> None:
        """Go to where the envelopes can be read, and sleep through the wait for a slow DNSP.

        Inside a time request, households and the DRA would trade timing messages for all of it, on a core of their own.
        """
        began = time.monotonic()
        if self._dnsp_is_slow:
            self.before(step, ENVELOPES_TICK)
            for name in expand("dnsp_{part}", self.peers):
                if name not in self.study.federation.federates:
                    self._await_done(name, step + 1)
        self.before(step, OFFER_TICK)
        self._dnsp_is_slow = time.monotonic() - began > SLOW_S

    def _interface(self, interfaces: dict[str, Any], key: str) -> Any:
        if key not in interfaces:
            role = role_of(self.member.name)[0]
            raise InputError(f"broker_configs/{role}.json does not list the interface {key}. Put it back.")
        return interfaces[key]

    def send(self, message: Message[Record], record: Record, index: int = 0, round: int = 0) -> None:
        key = message.key.format(cluster=self.number, part=self.number, federate=self.member.name)
        publication = self._interface(self._publications, key)
        value = message.encode((index, round), record)
        if isinstance(value, str):
            helics.helicsPublicationPublishString(publication, value)
        else:
            _call("helicsPublicationPublishVector", publication, capi.ffi.from_buffer("double[]", value), len(value))
            self._sent_bytes += value.nbytes

    def receive_number(self, key: str) -> float:
        """The latest value, or NaN if there has been none."""
        value = helics.helicsInputGetDouble(self._interface(self._inputs, key))
        return value if abs(value) < 1e40 else np.nan

    def is_published(self, key: str) -> bool:
        return (
            helics.helicsInputGetOption(self._interface(self._inputs, key), helics.HelicsHandleOption.CONNECTIONS) > 0
        )

    def receive(self, key: str, message: Message[Record], tag: Tag, rows: int | None = None) -> Record:
        source = self._interface(self._inputs, key)
        value = helics.helicsInputGetString(source) if message.layout == "json" else self._vector(source)
        if self.study.rtds.mode == "plant" and key.startswith("feeder_"):  # a rack measures only some points
            message = replace(message, may_lack=message.fields)
        try:
            return message.decode(tag, value, rows)
        except ValueError as error:
            raise bad_message(key, str(error)) from None

    def receive_each(
        self, message: Message[Record], index: int = 0, round: int = 0, rows: Sequence[int] | None = None
    ) -> list[Record]:
        """A message from each peer that sends it, with the number of rows that each must have."""
        keys = expand(message.key, self.peers)
        return [self.receive(key, message, (index, round), rows[k] if rows else None) for k, key in enumerate(keys)]

    def gather(self, message: Message[Record], index: int = 0, rows: Sequence[int] | None = None) -> Record:
        """The peers' rows, one peer after another."""
        return joined(self.receive_each(message, index, rows=rows))

    def _vector(self, source: Any) -> Array:
        value, size = np.zeros(helics.helicsInputGetVectorSize(source)), capi.ffi.new("int[1]")
        if len(value):
            _call("helicsInputGetVector", source, capi.ffi.from_buffer("double[]", value), len(value), size)
        self._received_bytes += value.nbytes
        return value

    def usage(self) -> Usage:
        """Times are for the steps after the first."""
        busy_s = time.perf_counter() - self._began - self._waited_s
        return Usage([busy_s], [self._waited_s], [_peak_mb()], [self._sent_bytes], [self._received_bytes])

    def finish(self) -> None:
        if self.member.name != RECORDER:
            self.send(messages.USAGE, self.usage())
        self._wait(helics.helicsFederateDisconnect)
        helics.helicsCoreWaitForDisconnect(self._core, 5000)


def bad_message(key: str, fault: str) -> BadMessage:
    return BadMessage(f"{key} {fault}. See docs/interfaces.md for what it must hold.")


def _create(config: dict[str, Any], name: str) -> Any:
    try:
        return helics.helicsCreateValueFederateFromConfig(json.dumps(config))
    except helics.HelicsException as error:
        raise InputError(f"could not join with broker_configs/{role_of(name)[0]}.json: {error}") from None


def joined(records: list[Record]) -> Record:
    return type(records[0])(*(np.concatenate(columns) for columns in zip(*records, strict=True)))


def _call(function: str, interface: Any, *arguments: Any) -> None:
    """Call the C library directly: the Python binding would copy a vector number by number."""
    error = helics.helicsErrorInitialize()
    capi.loadSym(function)(interface.handle, *arguments, error)
    if error.error_code:
        raise helics.HelicsException(capi.ffi.string(error.message).decode())


def _peak_mb() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run(program: Callable[[Federate], None]) -> NoReturn:
    """Run a federate's program as a supervised process."""

    def work(member: Member) -> None:
        try:
            federate = Federate(member)
            program(federate)
            federate.finish()
        except helics.HelicsException as error:
            raise Consequence(f"HELICS ended the run: {error}") from None

    serve(work)
