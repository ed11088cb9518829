"""Copying the reference study or an example into a folder that stands alone."""

import posixpath
import re
from pathlib import Path

from doefed.bundle import BUNDLE
from doefed.errors import InputError, suggest
from doefed.scaffold.folder import STUDY_FILE, new_path, require_free

DATA_FOLDERS = ("feeder", "profiles", "examples")
NAME_OTHERS = (".toml", ".dss")  # kinds of file whose text names further files
_PATH = re.compile(r"[\w./-]+\.\w+")


def example_names() -> list[str]:
    return sorted(path.stem for path in (BUNDLE / "examples").glob("*.toml"))


def write_example(folder: Path, name: str | None = None) -> None:
    """Write an example, or with no name the reference study, and every file that it names."""
    files: dict[str, bytes] = {}
    _gather(STUDY_FILE if name is None else _example_file(name), STUDY_FILE, files)
    require_free(folder, files.keys() - {STUDY_FILE})
    for target, content in files.items():
        new_path(folder, target).write_bytes(content)


def _example_file(name: str) -> str:
    names, wanted = example_names(), name.lower().removesuffix(".toml")
    if wanted not in names:
        raise InputError(f"There is no example '{name}'.{suggest(name, names)} The examples are {', '.join(names)}.")
    return f"examples/{wanted}.toml"


def _gather(source: str, target: str, files: dict[str, bytes]) -> None:
    """Add a bundled file and those that it names, with each name changed to suit the new layout."""

    def moved(word: re.Match[str]) -> str:
        named = posixpath.normpath(posixpath.join(posixpath.dirname(source), word[0]))
        if named.split("/")[0] not in DATA_FOLDERS or named.endswith(".toml") or not (BUNDLE / named).is_file():
            return word[0]
        copy = named.removeprefix("examples/")
        if copy not in files:
            _gather(named, copy, files)
        return posixpath.relpath(copy, posixpath.dirname(target) or ".")

    files[target] = (BUNDLE / source).read_bytes()
    if source.endswith(NAME_OTHERS):
        files[target] = _PATH.sub(moved, files[target].decode()).encode()
