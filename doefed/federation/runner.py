"""The runner file that `helics run` takes."""

import json
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from doefed.bundle import BUNDLE
from doefed.errors import InputError
from doefed.federation.roles import BROKER, EMULATOR, check_federation, processes, role_of
from doefed.processes import ONE_THREAD
from doefed.study.keys import Study
from doefed.study.load import load_study, study_path

# glibc would give large arrays back to the system and fault them in again, at a fifth of a large DNSP's time.
KEEP_MEMORY = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(1 << 28))
RUNNER_NAME = "doefed"


def runner(study: Study, folder: Path, broker_arguments: Iterable[str], host: str | None = None) -> dict[str, Any]:
    """Every command ends with its process's name, which is how the broker knows them.

    In a checkout's own folder the commands are relative; elsewhere they name this installation.
    """
    check_federation(study)
    portable = folder.resolve() == BUNDLE
    python = "python" if portable else Path(sys.executable).as_posix()
    programs = Path("federates") if portable else BUNDLE / "federates"

    def program(name: str) -> list[str]:
        if name == BROKER:
            return ["-m", "doefed.federation.broker", *broker_arguments, *(["--host", host] if host else [])]
        if name == EMULATOR:
            return ["-m", "doefed.federation.emulator"]
        if name in study.federation.federates:
            return ["-m", "doefed.federation.wrapper"]
        return [(programs / f"{role_of(name)[0]}.py").as_posix()]

    def entry(name: str) -> dict[str, Any]:
        log = f"{name}-{host}" if host and name == BROKER else name  # hosts may share a folder
        env = ONE_THREAD | KEEP_MEMORY if role_of(name)[0] == "dnsp" else ONE_THREAD
        return {"name": log, "directory": ".", "exec": shlex.join([python, *program(name), name]), "env": env}

    return {"name": RUNNER_NAME, "federates": [entry(name) for name in (BROKER, *processes(study, host))]}


def write_runner(study_file: Path) -> list[Path]:
    """Write runner.json beside a study, or runner-HOST.json for each of its hosts."""
    study_file = study_path(study_file)
    study, written = load_study(study_file), []
    for host in [each.name for each in study.federation.hosts] or [""]:
        path = study_file.with_name(f"runner-{host}.json" if host else "runner.json")
        if path.exists() and b"doefed.federation.broker" not in path.read_bytes():
            raise InputError(f"{path} exists and is not doefed's. Move it away first.")
        content = runner(study, study_file.parent, ["--study", study_file.name], host or None)
        entries = ",\n".join(f"    {json.dumps(entry)}" for entry in content["federates"])
        path.write_text(f'{{\n  "name": "{RUNNER_NAME}",\n  "federates": [\n{entries}\n  ]\n}}\n', "utf-8")
        written.append(path)
    return written
