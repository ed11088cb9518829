"""Real federations, timed by their own federates."""

import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from doefed import processes
from doefed.bench.tables import REFERENCE, Measured, Options, Row, study_with
from doefed.errors import RunError
from doefed.federation.launch import launch
from doefed.federation.roles import role_of
from doefed.study.keys import Study
from doefed.study.load import load_study

WORK = {"envelopes": ("dnsp",), "dispatch": ("households", "dra"), "load flow": ("feeder",), "recording": ("recorder",)}
METHOD = (
    "Times are for a step, after the first. Each kind of work is the time that its busiest federate spent outside "
    "HELICS; dispatch has the houses' own work in it, and waiting is the rest of the step. Kinds overlap on several "
    "cores. Memory is the sum of the federates' peaks."
)
LARGE = {"results.format": "parquet", "results.detail": "steps", "federation.watchdog_s": 900}


def _run(study: Study, file: Path, options: Options, **more: Any) -> dict[str, Any]:
    summary = launch(study, file, options.scratch / f"run-{time.monotonic_ns()}", **more)
    if summary["status"] != "complete":
        raise RunError(f"A benchmark's run stopped. {summary['error']}")
    return summary


def _timed(study: Study, options: Options, file: Path = REFERENCE) -> Row:
    began = time.perf_counter()
    summary = _run(study, file, options)
    whole_s, usage, figures, steps = time.perf_counter() - began, summary["usage"], summary["figures"], summary["steps"]
    busy_s: defaultdict[str, float] = defaultdict(float)
    for name, used in usage.items():
        busy_s[role_of(name)[0]] = max(busy_s[role_of(name)[0]], used["busy_s"])
    per_step = 1000 / max(steps - 1, 1)
    step_ms = per_step * (usage["recorder"]["busy_s"] + usage["recorder"]["waiting_s"])
    work_ms = {work: per_step * sum(busy_s[role] for role in roles) for work, roles in WORK.items()}
    return {
        "customers": figures["customers"],
        "clusters": study.federation.clusters,
        "core": study.federation.core or "zmq",
        "step, ms": step_ms,
        **work_ms,
        "waiting": max(step_ms - sum(work_ms.values()), 0.0),
        "whole run, s": whole_s,
        "times real time": steps * study.time.step_s / whole_s,
        "memory, MB": sum(used["peak_mb"] for used in usage.values()),
        "certified": f"{figures['certified_steps']} of {steps}",
        "curtailed, %": 100 * figures["doe_curtailed_kwh"] / (figures["doe_pv_kwh"] or 1),
        "rounds": figures.get("rounds_median", 0),
        "kB a step": sum(used["sent_bytes"] for used in usage.values()) / steps / 1000,
        "kB to the DRA": usage.get("dra", {}).get("received_bytes", 0) / steps / 1000,
    }


def sweep(options: Options) -> Measured:
    cases: list[dict[str, Any]] = [{"federation.clusters": 1}, {"feeder.copies": 2, "federation.core": "tcp"}]
    if not options.quick:
        cases = [{"feeder.copies": copies, "federation.parts": 2} for copies in (1, 10, 30)]
        cases += [{"federation.clusters": clusters} for clusters in (1, 8, 16)]
        cases += [{"federation.core": core} for core in ("tcp", "zmq_ss")]
    rows = [_timed(study_with(keys, 2 if options.quick else 12), options) for keys in cases]
    return Measured("Federations", f"Copies of the reference feeder, with no rack. {METHOD}", rows)


def scale(options: Options) -> Measured:
    keys = LARGE | {"federation.parts": 2, "federation.clusters": 2, "feeder.source_pu": 1.02}
    sizes, steps = ((2, 4), 2) if options.quick else ((99, 981), 12)
    rows = [_timed(study_with(keys | {"feeder.copies": copies}, steps), options) for copies in sizes]
    for row in rows:
        row["µs a customer a step"] = 1000 * row["step, ms"] / row["customers"]
        row["kB a customer"] = 1000 * row["memory, MB"] / row["customers"]
    return Measured(
        "Scale", f"Copies of the reference feeder at 1.02 pu, in Parquet with each step's detail. {METHOD}", rows
    )


def studies(options: Options) -> Measured:
    rows = [{"": file.name} | _timed(load_study(file), options, file) for file in options.studies or (REFERENCE,)]
    return Measured("Studies", f"Each study as it is. {METHOD}", rows)


def week(options: Options) -> Measured:
    day = 2 if options.quick else 288
    study, rows = study_with({"profiles.repeat": True, "rtds.mode": "shadow"}, 7 * day), list[Row]()
    began = time.perf_counter()

    def look(done: int) -> None:
        if done >= (len(rows) + 1) * day - day // 12 and len(rows) < 7:  # an hour early, while all are still there
            resident = 0
            for process in processes.descendants(psutil.Process()):
                with suppress(psutil.Error):
                    resident += process.memory_info().rss
            rows.append({"steps": done, "s": time.perf_counter() - began, "memory, MB": resident / 1e6})

    _run(study, REFERENCE, options, progress=look)
    return Measured("A week", "The reference study's day seven times, with the memory of all its processes.", rows)
