"""Processes known by id and start time, so that a reused id is never mistaken for one of ours."""

import time
from contextlib import suppress

import psutil

# Many small processes share a few cores, and results must not depend on a thread count.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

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


def families(parent: psutil.Process) -> dict[psutil.Process, list[psutil.Process]]:
    """Each child, with all that it has started."""
    found: dict[psutil.Process, list[psutil.Process]] = {}
    head_of: dict[int, psutil.Process] = {}
    for process in descendants(parent):  # each comes after its own parent
        with suppress(psutil.Error, KeyError):
            if (above := process.ppid()) == parent.pid:
                head_of[process.pid], found[process] = process, []
            else:
                head_of[process.pid] = head_of[above]
                found[head_of[above]].append(process)
    return found


def await_end(processes: list[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.01)


def kill(processes: list[psutil.Process]) -> None:
    """End these processes and all that they started."""
    processes = list(filter(alive, processes))
    for process in [child for parent in processes for child in descendants(parent)] + processes:
        with suppress(psutil.Error):
            process.kill()
