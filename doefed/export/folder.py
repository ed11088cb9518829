"""An export's folder, which is replaced only while it holds nothing but an unchanged export."""

import hashlib
import json
import shutil
import string
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from doefed.errors import InputError, listing
from doefed.results.folder import cannot_write

MANIFEST = ".doefed-export.json"
PLAIN = frozenset((string.ascii_letters + string.digits + "_-").encode())
LONGEST_NAME = 100


def file_stem(number: int, count: int, name: tuple[str, ...]) -> str:
    """A name with every doubtful character as %XX. The number keeps apart what a file system would not."""
    text = "".join(chr(byte) if byte in PLAIN else f"%{byte:02X}" for byte in "-".join(name).encode())
    return f"{number:0{len(str(count))}}-{text[:LONGEST_NAME]}"


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A place to write, whose contents become the folder's if all goes well."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = _earlier_export(folder)
        with TemporaryDirectory(prefix=".draft-", dir=folder) as name:
            draft = Path(name)
            yield draft
            digests = {path.relative_to(draft).as_posix(): _digest(path) for path in sorted(draft.rglob("*"))}
            (draft / MANIFEST).write_text(json.dumps(digests, indent=0), "utf-8")
            for path in earlier:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            for path in sorted(draft.iterdir()):
                path.rename(folder / path.name)
    except OSError as error:
        raise cannot_write(folder, error) from None


def _earlier_export(folder: Path) -> list[Path]:
    written: dict[str, str] = {}
    with suppress(OSError, ValueError, TypeError):
        written = dict(json.loads((folder / MANIFEST).read_bytes())) | {MANIFEST: _digest(folder / MANIFEST)}
    for pattern in ("*", "*/*"):  # an export goes no deeper
        names = (path.relative_to(folder).as_posix() for path in sorted(folder.glob(pattern)))
        if foreign := [name for name in names if name not in written or written[name] != _digest(folder / name)]:
            raise InputError(
                f"{folder} holds {listing(foreign, 3)}, which `doefed export` did not write or which has changed "
                "since. Move that away, or give another --out."
            )
    return list(folder.iterdir())


def _digest(path: Path) -> str:
    if path.is_symlink() or not path.is_file():
        return "folder" if path.is_dir() and not path.is_symlink() else "other"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
