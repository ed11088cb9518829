"""The runner file's first entry: the HELICS broker, and the supervision that `helics run` lacks."""

import argparse
import json
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import helics

from doefed import processes
from doefed.errors import DoefedError, RunError
from doefed.federation import roles
from doefed.federation.address import KEY_VARIABLE, Address
from doefed.federation.member import describe, leave
from doefed.federation.session import Session, find_launcher
from doefed.federation.watch import Interrupted, Watch
from doefed.results.folder import ResultsFolder
from doefed.study.keys import Study
from doefed.study.load import load_study


def _within(seconds: float, call: Callable[..., Any], *arguments: Any) -> Any:
    """A HELICS call's result, or None if it fails or takes longer."""
    results = [None]

    def attempt() -> None:
        with suppress(helics.HelicsException):
            results.append(call(*arguments))

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    return results[-1]


class Run:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self._session = arguments, Session(find_launcher())
        self._session.open()
        self._watch = Watch(self._session)
        self._results: ResultsFolder | None = None
        self._broker: Any = None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda signum, _: setattr(self._watch, "interrupted_by", signal.Signals(signum).name))

    def supervise(self) -> int:
        status, message = "complete", ""
        try:
            self._run()
        except Exception as error:
            status, message = "interrupted" if isinstance(error, Interrupted) else "failed", describe(error)
            with suppress(OSError):
                print(message, file=sys.stderr, flush=True)
                if self._results and status == "interrupted":  # after Ctrl-C, `helics run` leaves no time to tidy
                    self._results.mark(status, message)
            if self._broker:  # for external federates and other hosts
                _within(0.1, helics.helicsBrokerGlobalError, self._broker, 1, message.encode())
        self._watch.end_all()
        shutil.rmtree(self._session.folder, ignore_errors=True)
        if self._results:
            self._results.close(status, message)
        return int(status != "complete")

    def _run(self) -> None:
        arguments, host = self._arguments, self._arguments.host
        if arguments.resolved:
            study = Study.model_validate_json(arguments.resolved.read_bytes())
        else:
            study = load_study(arguments.study)
        folder = arguments.study.resolve().parent
        roles.check_federation(study)
        address = Address.of(study, folder, host)
        if roles.RECORDER in roles.federates(study, host):
            results = ResultsFolder(arguments.out or folder / "results")
            results.open(study)
            self._results = results
            if any(each.external for each in study.federation.federates.values()):
                results.write_private("broker.env", "".join(f"{k}={v}\n" for k, v in address.environment.items()))
        self._start_broker(address)

        watchdog_s = study.federation.watchdog_s
        plan = {"study": study.model_dump(mode="json"), "folder": str(folder), "watchdog_s": watchdog_s}
        plan |= {"core": address.core, "core_init": address.core_init, "key": address.key}
        plan |= {"environment": address.environment, "broker": processes.identity()}
        self._session.post("plan", plan | {"results": self._results and str(self._results.path)})
        if study.rtds.mode != "off":
            from doefed.rtds import longest_wait_s

            watchdog_s += longest_wait_s(study)
        owners = [self._session.launcher, *filter(None, [arguments.owner and processes.find(arguments.owner)])]
        self._watch.until_done(roles.processes(study, host), watchdog_s, owners, lambda: self._absent(study))
        helics.helicsBrokerWaitForDisconnect(self._broker, 5000)

    def _start_broker(self, address: Address) -> None:
        os.environ[KEY_VARIABLE] = address.key
        name = f"doefed_{self._arguments.host or 'broker'}"
        try:
            self._broker = helics.helicsCreateBroker(address.core, name, address.broker_init)
        except helics.HelicsException as error:
            raise RunError(f"The broker could not start with `{address.broker_init}`: {error}") from None
        if not helics.helicsBrokerIsConnected(self._broker):
            raise RunError(f"The broker could not connect with `{address.broker_init}`. Check addresses and the key.")

    def _absent(self, study: Study) -> list[str]:
        joined = _within(
            1, helics.helicsQueryBrokerExecute, helics.helicsCreateQuery("root", "federates"), self._broker
        )
        return [name for name in roles.federates(study) if name not in joined] if isinstance(joined, list) else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, required=True)
    parser.add_argument("--resolved", type=Path, help="the study as JSON, with overrides applied")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--host")
    parser.add_argument("--owner", type=json.loads, help="the process without which the run stops")
    parser.add_argument("name")
    try:
        leave(Run(parser.parse_args()).supervise())
    except (DoefedError, OSError) as error:
        print(describe(error), file=sys.stderr)
        leave(1)


if __name__ == "__main__":
    main()
