"""Processes known by id and start time, so that a reused id is never mistaken for one of ours."""

from contextlib import suppress

import psutil

Identity = tuple[int, float]


def identity(process: psutil.Process | None = None) -> Identity:
    process = process or psutil.Process()
    return process.pid, process.create_time()


def find(known: Identity) -> psutil.Process | None:
    with suppress(psutil.Error):
        process = psutil.Process(known[0])
        if abs(process.create_time() - known[1]) < 2 and alive(process):
            return process
    return None


def state(process: psutil.Process) -> str:
    with suppress(psutil.Error):
        if process.is_running():
            return process.status()
    return psutil.STATUS_DEAD


def alive(process: psutil.Process) -> bool:
    return state(process) not in (psutil.STATUS_DEAD, psutil.STATUS_ZOMBIE)


def frozen(process: psutil.Process) -> bool:
    return state(process) == psutil.STATUS_STOPPED


def descendants(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return process.children(recursive=True)
    return []


def kill(processes: list[psutil.Process]) -> None:
    """End these processes and all that they started."""
    for process in [child for parent in processes for child in descendants(parent)] + processes:
        with suppress(psutil.Error):
            process.kill()
