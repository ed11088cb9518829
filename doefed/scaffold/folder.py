"""The folder that a new study is written into."""

import os
from collections.abc import Iterable
from pathlib import Path

from doefed.errors import InputError, listing

STUDY_FILE = "study.toml"
RUNNER_FILE = "runner.json"


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which a new study would replace anything."""
    if taken := [name for name in (STUDY_FILE, RUNNER_FILE, *names) if os.path.lexists(folder / name)]:
        raise InputError(f"{folder}: already holds {listing(taken)}. Nothing was written; choose another folder.")


def new_path(folder: Path, name: str) -> Path:
    """Where a file of the study goes, with its folder made."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return folder / name
