"""The HELICS settings in broker_configs/. A folder of that name beside a study overrides the bundled files."""

import json
from pathlib import Path
from typing import Any

from doefed.bundle import BUNDLE
from doefed.errors import InputError
from doefed.federation.roles import own_federates, role_of
from doefed.study.keys import Study
from doefed.study.split import Split

SIDES = ("publications", "subscriptions")


def read_config(folder: Path, role: str) -> dict[str, Any]:
    own = folder / "broker_configs" / f"{role}.json"
    path = own if own.exists() else BUNDLE / "broker_configs" / own.name
    try:
        config = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct the JSON.") from None
    if not isinstance(config, dict):
        raise InputError(f"{path}: give one JSON object of HELICS settings.")
    for side in SIDES:
        entries = config.get(side, [])
        if not (
            isinstance(entries, list) and all(isinstance(e, dict) and isinstance(e.get("key"), str) for e in entries)
        ):
            raise InputError(f'{path}: each of {side} needs a key, as in [{{"key": "dra/signal"}}].')
    return config


def peers(study: Study, name: str) -> dict[str, list[Any]]:
    """The clusters and parts that a federate deals with, and the federates whose usage is recorded."""
    split, (role, number) = Split(study), role_of(name)
    clusters, parts = list(range(split.clusters)), list(range(split.parts))
    if role == "households":
        clusters, parts = [number], [part for part in parts if split.overlap(number, part)]
    elif role in ("dnsp", "feeder"):
        clusters, parts = [cluster for cluster in clusters if split.overlap(cluster, number)], [number]
    reporting = [each for each in own_federates(study) if each != name and each not in study.federation.federates]
    return {"cluster": clusters, "part": parts, "federate": reporting}


def expand(key: str, places: dict[str, list[Any]]) -> list[str]:
    """A name once for each value of the `{place}` in it."""
    for place, values in places.items():
        if f"{{{place}}}" in key:
            return [key.replace(f"{{{place}}}", str(value)) for value in values]
    return [key]


def federate_config(study: Study, folder: Path, name: str) -> dict[str, Any]:
    """A role's file as HELICS takes it: places filled in, and interfaces kept only where their `when` holds."""
    config, places = read_config(folder, role_of(name)[0]), peers(study, name)
    holds = {
        None: True,
        "feedback": study.field.feedback,
        "inverters": study.field.inverters,
        "market": study.demand_response.setpoint == "helics",
        "rack": study.rtds.mode != "off",
        "plant": study.rtds.mode == "plant",
    }
    for side in SIDES:
        wanted = [entry for entry in config.get(side, []) if holds.get(entry.pop("when", None))]
        config[side] = [entry | {"key": key} for entry in wanted for key in expand(entry["key"], places)]
    return config | {"name": name}
