"""Finding and reading the files that an OpenDSS script names, wherever the script was saved."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from doefed.errors import InputError, listing, suggest

MAX_FILE_BYTES = 500_000_000
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850")  # Western, Central European, Cyrillic, DOS


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}. Check the path.")
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise InputError(f"{path}: {size:,} bytes is beyond the limit of {MAX_FILE_BYTES:,}. Split the file.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_lines(path: Path) -> list[str]:
    text = _decode(read_bytes(path))
    if text.count("\0", 0, 200) > 3:
        raise InputError(f"{path}: is not a text file. Give an OpenDSS script, saved as plain text.")
    text = text.replace("\0", " ").replace("\x1a", " ")  # old editors leave padding and an end-of-file mark
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(data: bytes) -> str:
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16" if marked else "utf-8-sig", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def locate(folder: Path, written: str) -> Path | None:
    """The path as Windows would find it: with either slash, in any letter case."""
    path = folder / written.strip().replace("\\", "/")
    if os.path.exists(path):  # noqa: PTH110 (unlike Path.exists, it never raises)
        return path
    found: Path | None = Path(path.anchor)
    for part in path.parts[1:]:
        found = found and _child(found, part)
    return found


def find_file(folder: Path, written: str, suffix: str = "") -> Path:
    """The file that a script names, perhaps without its usual suffix."""
    for name in (written, written + suffix):
        if (found := locate(folder, name)) and found.is_file():
            return found.resolve()
    if PureWindowsPath(written).drive and os.name != "nt":
        raise InputError(f"the file '{written}' is on a Windows drive. Give its path relative to this script.")
    wanted = Path(written.replace("\\", "/"))
    beside = locate(folder, str(wanted.parent))
    nearest = suggest(wanted.name, _entries(beside)) if beside else ""
    raise InputError(f"the file '{written}' is not in {folder}.{nearest or ' Restore it, or correct the name.'}")


def _child(folder: Path, name: str) -> Path | None:
    if os.path.exists(folder / name):  # noqa: PTH110
        return folder / name
    entries = _entries(folder)
    for reading in _readings(name):
        alike = [entry for entry in entries if _folded(entry) == _folded(reading)]
        if len(alike) > 1:
            raise InputError(f"'{name}' could be any of {listing(alike)} in {folder}. Give its exact letter case.")
        if alike:
            return folder / alike[0]
    return None


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except OSError:
        return []


def _readings(name: str) -> Iterator[str]:
    """The name, and then what it would be had its script been saved in another code page."""
    yield name
    if not name.isascii():
        raw = b"".join(letter.encode("cp1252", "ignore") or letter.encode("latin-1", "replace") for letter in name)
        yield from (raw.decode(page, "replace") for page in CODE_PAGES)


def _folded(name: str) -> str:
    if re.search("[\udc80-\udcff]", name):  # unpacked from an archive that kept its code page
        name = _decode(os.fsencode(name))
    return unicodedata.normalize("NFC", name).casefold()
