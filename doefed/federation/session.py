"""A private folder through which the processes of one `helics run` find their broker and answer to it.

It is named after the launcher, their common parent. So a runner file holds no port or key, and runs never meet.
"""

import json
import mmap
import os
import shutil
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from doefed.errors import RunError

PULSE = struct.Struct("<q?")


class Pulse(NamedTuple):
    count: int  # type: ignore[assignment]
    waiting: bool  # for HELICS, and so for another federate


class Heart:
    """Where a process keeps its pulse: shared memory, so a beat costs no system call."""

    def __init__(self, path: Path) -> None:
        with path.open("w+b", buffering=0) as file:
            file.write(bytes(PULSE.size))
            self._memory, self._count = mmap.mmap(file.fileno(), PULSE.size), 0

    def beat(self, waiting: bool) -> None:
        self._count += 1
        self._memory[:] = PULSE.pack(self._count, waiting)


class Failure(NamedTuple):
    distance: int  # from the cause: 0 for a process's own fault
    time: float
    message: str


def find_launcher() -> psutil.Process:
    """The `helics run` that started this process. On Windows a venv's python.exe lies between."""
    with suppress(psutil.Error):
        for parent in psutil.Process().parents()[:2]:
            words = parent.cmdline()
            if "run" in words and any("helics" in word for word in words):
                return parent
    raise RunError("This program is one part of a federation. Start it with `helics run --path runner.json`.")


class Session:
    def __init__(self, launcher: psutil.Process) -> None:
        self.launcher = launcher
        self.folder = Path(tempfile.gettempdir()) / f"doefed-{launcher.pid}-{round(launcher.create_time())}"

    def open(self) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        status = self.folder.lstat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            raise RunError(f"{self.folder} is not private to you. Remove it, or set TMPDIR to a folder of your own.")

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def post(self, name: str, content: Any = True) -> None:
        """Leave a note. A reader sees all of it or none."""
        draft = self.folder / f"{name}.{os.getpid()}.draft"
        draft.write_text(json.dumps(content), "utf-8")
        draft.replace(self.folder / name)

    def read(self, name: str) -> Any:
        with suppress(OSError):
            return json.loads((self.folder / name).read_bytes())
        return None

    def failures(self) -> list[Failure]:
        """Causes before their symptoms, and otherwise the earliest first."""
        return sorted(Failure(*note) for path in self.folder.glob("*.failed") if (note := self.read(path.name)))

    def heart(self, name: str) -> Heart:
        return Heart(self.folder / f"{name}.pulse")

    def pulse(self, name: str) -> Pulse | None:
        with suppress(OSError, struct.error):
            return Pulse(*PULSE.unpack((self.folder / f"{name}.pulse").read_bytes()))
        return None
