"""Reading study.toml, with overrides."""

import tomllib
from collections.abc import Iterable
from pathlib import Path

from doefed.study.keys import Study


def load_study(path: Path, settings: Iterable[str] = ()) -> Study:
    """The study in a file, or in a folder's study.toml, with `section.key=value` overrides."""
    path = path / "study.toml" if path.is_dir() else path
    table = tomllib.loads(path.read_text("utf-8"))
    for setting in settings:
        name, _, value = setting.partition("=")
        *sections, last = name.split(".")
        place = table
        for section in sections:
            place = place.setdefault(section, {})
        place[last] = value
    return Study.model_validate(table, context={"folder": path.resolve().parent})
