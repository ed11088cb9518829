"""Running a study through `helics run`, and seeing it to its end."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from doefed import processes
from doefed.errors import InputError, RunError
from doefed.federation.roles import BROKER
from doefed.federation.runner import runner
from doefed.federation.session import Session
from doefed.results.folder import ResultsFolder
from doefed.study.keys import Study

POLL_S = 0.1
TIDY_S = 4.0


def launch(
    study: Study, study_file: Path, out: Path, progress: Callable[[int], None] = lambda _: None
) -> dict[str, Any]:
    """The summary of the finished run, whatever its status. Raises RunError if it never began."""
    if study.federation.hosts:
        raise InputError("The study lists hosts. Write their runner files with `doefed runner`, and `helics run` each.")
    results = ResultsFolder(out)
    with tempfile.TemporaryDirectory(prefix="doefed-") as name:
        scratch = Path(name)
        (scratch / "study.json").write_text(study.model_dump_json(), "utf-8")
        arguments = ["--study", str(study_file.resolve()), "--resolved", str(scratch / "study.json")]
        arguments += ["--out", str(results.path), "--owner", json.dumps(processes.identity())]
        (scratch / "runner.json").write_text(json.dumps(runner(study, scratch, arguments)), "utf-8")
        supervised = _Launcher(scratch, results, study.federation.watchdog_s)
        try:
            supervised.wait(progress)
        finally:
            supervised.end()
        if not supervised.own_summary():
            raise RunError(supervised.last_words())
        if results.summary()["status"] == "running":
            results.close("failed", supervised.last_words())
        with suppress(OSError):
            for log in scratch.glob("*.log"):
                if log.stat().st_size and log.stem != "launcher":
                    (results.path / "logs").mkdir(exist_ok=True)
                    shutil.copy(log, results.path / "logs")
    return results.summary()


class _Launcher:
    def __init__(self, scratch: Path, results: ResultsFolder, watchdog_s: float) -> None:
        self._scratch, self._results, self._watchdog_s = scratch, results, watchdog_s
        # With --no-kill-on-error the broker, not `helics run`, decides how a failed run ends.
        command = ["-c", "from helics.cli import cli; cli()", "run", "--no-kill-on-error", "--path", "runner.json"]
        with (scratch / "launcher.log").open("wb") as log:
            self._launcher = psutil.Popen(
                [sys.executable, *command],
                cwd=scratch,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=os.name == "posix",  # Ctrl-C reaches us alone, and we pass it to the broker
            )
        self._session = Session(self._launcher)
        self._family: set[psutil.Process] = set()
        self._broker: psutil.Process | None = None

    def own_summary(self) -> dict[str, Any]:
        """Empty while the folder holds another run's."""
        summary = self._results.summary()
        return summary if summary.get("pid") in {process.pid for process in self._family} else {}

    def wait(self, progress: Callable[[int], None]) -> None:
        """Until the broker has gone, which is the last of a sound run's processes to go."""
        looked_at = frozen_at = time.monotonic()
        while self._launcher.poll() is None and (self._broker is None or processes.alive(self._broker)):
            if self._broker is None or time.monotonic() - looked_at > 1:
                looked_at = time.monotonic()
                self._look()
                if self._broker is None and len(self._family) > 1:
                    break
            if summary := self.own_summary():
                progress(summary["steps_done"])
            if not (self._broker and processes.frozen(self._broker)):
                frozen_at = time.monotonic()
            elif time.monotonic() - frozen_at > self._watchdog_s + TIDY_S:
                break
            time.sleep(POLL_S)

    def _look(self) -> None:
        self._family |= set(processes.descendants(self._launcher))
        for process in self._family if self._broker is None else ():
            with suppress(psutil.Error):
                if process.cmdline()[-1:] == [BROKER]:
                    self._broker = process

    def end(self) -> None:
        self._look()
        if self._broker and processes.alive(self._broker):
            with suppress(psutil.Error):
                self._broker.terminate()
        deadline = time.monotonic() + TIDY_S
        while self._session.read("plan") and any(map(processes.alive, self._family)) and time.monotonic() < deadline:
            time.sleep(POLL_S)
        processes.kill(list(self._family))
        psutil.wait_procs(list(self._family), timeout=1)  # lets the launcher collect them
        processes.kill([self._launcher])
        self._launcher.wait()
        shutil.rmtree(self._session.folder, ignore_errors=True)

    def last_words(self) -> str:
        with suppress(OSError):
            if words := (self._scratch / f"{BROKER}.log").read_text("utf-8", "replace").strip():
                return words
            return f"{BROKER} was killed."
        return f"`helics run` did not start: {(self._scratch / 'launcher.log').read_text('utf-8', 'replace').strip()}"
