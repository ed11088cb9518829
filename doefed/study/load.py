"""Reading study.toml, with overrides."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from doefed.errors import Faults, InputError
from doefed.study.key_faults import Fault, in_words, misreadings
from doefed.study.key_types import Place, key_name
from doefed.study.keys import Study
from doefed.study.settings import apply_setting, set_keys
from doefed.tables.text import read_text

__all__ = ["load_study", "set_keys"]

FORMAT = 1
MAX_BYTES = 10_000_000

_TOML_REMEDIES = {
    r"[\u2018\u2019\u201c\u201d]": 'Use straight quotes (").',
    r"\xa0": "Replace its non-breaking spaces with plain ones.",
    r"\\": "Write a path with / or in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point and no thousands separator.",
    r"=\s*\d+[-/.]\d+[-/.]\d": "Write a time as 2020-12-06T10:00:00+10:00.",
    r"=\s*[A-Za-z]": "Put text in double quotes.",
    r"": "A line is a [section], a key = value, or a # comment.",
}


def study_path(path: Path) -> Path:
    """A folder stands for the study.toml in it."""
    return path / "study.toml" if path.is_dir() else path


def load_study(path: Path, settings: Iterable[str] = ()) -> Study:
    """The study in a file, or in a folder's study.toml, with `section.key=value` overrides."""
    path = study_path(path)
    lines = list(read_text(path, MAX_BYTES).lines())
    table = _parse(path, lines)
    faults, overridden = Faults(), []
    for setting in settings:
        with faults.gathering():
            overridden.append(apply_setting(table, setting))
    _check_format(path, table.get("format"))
    study, found = _validate(table, path.resolve().parent)
    for place, cause in found:
        faults.add(f"{_origin(path, lines, overridden, place)}: {cause}")
    if study is None or faults.found:
        raise InputError(*faults.found)
    return study


def _parse(path: Path, lines: list[str]) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except (ValueError, RecursionError) as error:
        cause, _, position = str(error).partition(" (at ")
    number = int(found[1]) if (found := re.match(r"line (\d+)", position)) else len(lines)
    line = lines[number - 1].strip()
    remedy = next(remedy for pattern, remedy in _TOML_REMEDIES.items() if re.search(pattern, line))
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        remedy = "Give each key and each section once."
    raise InputError(f"{path}, line {number}: `{line[:80]}` is not valid TOML ({cause.lower()}). {remedy}")


def _check_format(path: Path, version: Any) -> None:
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path}: the study has format {version}, and this doefed reads {FORMAT}. Upgrade doefed.")


def _validate(table: dict[str, Any], folder: Path) -> tuple[Study | None, list[Fault]]:
    """The study if it is valid, and one fault for each key that is not."""
    found = dict(misreadings(table))
    try:
        return Study.model_validate(table, context={"folder": folder}), list(found.items())
    except ValidationError as error:
        for place, cause in map(in_words, error.errors()):
            if not any(known[: len(place)] == place for known in found):  # else it only follows from that fault
                found[place] = cause
    except (OSError, RuntimeError) as error:
        found[()] = f"a path cannot be followed ({error}). Write it in full."
    return None, list(found.items())


def _origin(path: Path, lines: list[str], overridden: list[Place], place: Place) -> str:
    """The setting, or the file and line, that gave a key its value."""
    if setting := next((given for given in overridden if place[: len(given)] == given), None):
        return f"--set {key_name(setting)}"
    if any(given[: len(place)] == place for given in overridden):
        return f"{path} with --set"
    line = _key_lines(lines).get(place)
    return f"{path}, line {line}" if line else str(path)


def _key_lines(lines: list[str]) -> dict[Place, int]:
    """The line of each section, and of each key that begins a line."""
    found: dict[Place, int] = {}
    section: Place = ()
    for number, line in enumerate(lines, 1):
        if header := re.match(r"\s*\[(\[?)\s*([A-Za-z_][\w.-]*)\s*\]", line):
            section = tuple(header[2].split("."))
            if header[1]:
                section += (sum(place[:-1] == section for place in found),)
            found[section] = number
        elif name := re.match(r"\s*([\w.-]+)\s*=", line):
            found.setdefault((*section, *name[1].split(".")), number)
    return found
