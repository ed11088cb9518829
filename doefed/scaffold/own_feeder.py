"""Writing a study for a user's own model, which stays where it is."""

import shutil
import tomllib
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import tomli_w

from doefed.bundle import BUNDLE
from doefed.grid.model import Model
from doefed.scaffold.adoption import Profile, adopt
from doefed.scaffold.files import write_customers, write_series
from doefed.scaffold.folder import STUDY_FILE, new_path, require_free

CUSTOMERS, LOAD, PV = "feeder/customers.csv", "profiles/load.csv", "profiles/pv.csv"
COPIED = ("profiles/weather.csv", "profiles/price.csv")
INTERVALS_MIN = (60, 30, 15, 10, 5, 1)


class Choices(NamedTuple):
    doe_share: float
    seed: int
    frequency_hz: float | None = None
    source_pu: float | None = None


def write_feeder_study(folder: Path, master: Path, choices: Choices) -> list[str]:
    """Write the study and its tables. Returns an account of what was adopted and what was invented."""
    require_free(folder, (CUSTOMERS, LOAD, PV, *COPIED))
    study = tomllib.loads((BUNDLE / STUDY_FILE).read_text("utf-8"))
    midnight = study["time"]["start"].replace(hour=0, minute=0, second=0)
    adopted = adopt(Model(master, choices.frequency_hz), choices.doe_share, choices.seed, midnight)

    write_customers(new_path(folder, CUSTOMERS), adopted.customers)
    _write_profile(new_path(folder, LOAD), midnight, adopted.load)
    _write_profile(new_path(folder, PV), midnight, adopted.pv)
    for name in COPIED:
        shutil.copyfile(BUNDLE / name, new_path(folder, name))

    stated = {"frequency_hz": choices.frequency_hz, "source_pu": choices.source_pu}
    study["feeder"] |= {"model": _model_path(folder, master)} | {name: x for name, x in stated.items() if x}
    study |= {"seed": choices.seed, "rtds": {"mode": "off"}}
    heading = "".join(f"# {line}\n" for line in ("Written by doefed init --feeder.", *adopted.account))
    new_path(folder, STUDY_FILE).write_text(f"{heading}\n{tomli_w.dumps(study)}", "utf-8")
    return adopted.account


def _model_path(folder: Path, master: Path) -> str:
    """Relative if the model is inside the study's folder, so that either way the folder can be moved."""
    folder, master = folder.resolve(), master.resolve()
    return (master.relative_to(folder) if master.is_relative_to(folder) else master).as_posix()


def _write_profile(path: Path, midnight: datetime, profile: Profile) -> None:
    """At the longest interval that loses nothing."""
    kw = profile.kw.round(3)
    minutes = next(step for step in INTERVALS_MIN if (kw[::step].repeat(step, axis=0) == kw).all())
    write_series(path, midnight, 60 * minutes, profile.names, kw[::minutes])
