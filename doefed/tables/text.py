"""From a path to lines of text: archives, encodings and size limits."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from doefed.errors import InputError, listing, suggest

MAX_BYTES = 2_000_000_000
MAX_LINES = 10_000_000
MAX_ZIP_MEMBERS = 20_000
MAX_ZIP_DEPTH = 2  # AEMO's daily archives are zips of zips

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
}
_NOT_DATA = {".pdf", ".md", ".doc", ".docx", ".htm", ".html", ".ddy", ".stat", ".clm", ".wea", ".rain", ".pvsyst"}
_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError, OSError, ValueError)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("doefed.cp1252", _as_cp1252)


@dataclass(frozen=True)
class Text:
    """One text file, or one member of an archive. `name` is what messages call it."""

    name: str
    data: bytes
    encoding: str
    legacy: bool  # some bytes are not UTF-8, and are read as Windows-1252

    def lines(self) -> Iterator[str]:
        """Each line without its line end, decoded as it is needed."""
        for line in io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="doefed.cp1252"):
            yield line.rstrip("\n\x1a").lstrip("\ufeff")

    def whole(self) -> str:
        return "\n".join(self.lines())


def read_texts(path: Path, max_bytes: int = MAX_BYTES) -> list[Text]:
    """The file, or each data file of a zip or gzip archive."""
    texts: list[Text] = []
    _unpack(str(path), _read_bytes(path, max_bytes), texts, max_bytes, depth=0)
    if not texts:
        raise InputError(f"{path}: the archive holds no data file. Give the data file itself.")
    return texts


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> Text:
    return only_text(read_texts(path, max_bytes))


def only_text(texts: list[Text]) -> Text:
    if len(texts) > 1:
        names = listing((text.name for text in texts), 3)
        raise InputError(f"{names}: one table is needed and the archive has {len(texts)}. Unzip it and name one.")
    return texts[0]


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a device or a pipe. Save the data to a file and name that.")
        _check_size(str(path), path.stat().st_size, max_bytes)
        return path.read_bytes()
    except FileNotFoundError:
        nearest = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"{path}: no such file.{nearest or ' Check the path.'}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None


def _check_size(name: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{name}: its contents are beyond the limit of {max_bytes / 1e6:,g} MB. Keep only what the study needs."
        )


def _unpack(name: str, data: bytes, texts: list[Text], max_bytes: int, depth: int) -> None:
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b")):
        encoding = _encoding(name, data)
        if len(data) > MAX_LINES and (data.count(b"\n") or data.count(b"\r")) > MAX_LINES:
            raise InputError(f"{name}: it is beyond the limit of {MAX_LINES:,} lines. Keep only what the study needs.")
        texts.append(Text(name, data, encoding, legacy=encoding == "utf-8" and not _is_utf8(data)))
        return
    if depth == MAX_ZIP_DEPTH:
        raise InputError(f"{name}: archives are nested more than {MAX_ZIP_DEPTH} deep. Unzip it first.")
    members = _zip_members if data.startswith(b"PK") else _gzip_member
    used = sum(len(text.data) for text in texts)
    try:
        for member_name, member in members(name, data, used, max_bytes):
            _unpack(member_name, member, texts, max_bytes, depth + 1)
            _check_size(name, used := used + len(member), max_bytes)
    except _DAMAGED as error:
        raise InputError(f"{name}: the archive is damaged or encrypted ({error}). Fetch or unzip it again.") from None


def _gzip_member(name: str, data: bytes, used: int, max_bytes: int) -> Iterator[tuple[str, bytes]]:
    size = 0
    with gzip.open(io.BytesIO(data)) as file:  # gzip states no reliable size, so measure before keeping anything
        while chunk := file.read(1 << 24):
            _check_size(name, used + (size := size + len(chunk)), max_bytes)
    yield name, gzip.decompress(data)


def _zip_members(name: str, data: bytes, used: int, max_bytes: int) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(f"{name}: this is a spreadsheet workbook. Save the sheet as CSV.")
        members = sorted(filter(_is_data, archive.infolist()), key=lambda member: member.filename)
        if len(members) > MAX_ZIP_MEMBERS:
            raise InputError(f"{name}: {len(members):,} files is beyond the limit of {MAX_ZIP_MEMBERS:,}. Zip fewer.")
        _check_size(name, used + sum(member.file_size for member in members), max_bytes)
        for member in members:
            with archive.open(member) as file:
                yield f"{name} ({member.filename})", file.read(member.file_size + 1)


def _is_data(member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename.lower())
    aside = path.name.startswith((".", "readme", "licen")) or "__macosx" in path.parts or path.suffix in _NOT_DATA
    return not (member.is_dir() or aside)


def _encoding(name: str, data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{name}: this is {kind}, not text. Save the data as CSV.")
    head = data[:4096]
    return _unmarked_utf16(name, head) if b"\0" in head else "utf-8"


def _unmarked_utf16(name: str, head: bytes) -> str:
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    raise InputError(f"{name}: this is binary data, not text. Save the data as CSV.")


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode("utf-8"))
    except UnicodeDecodeError:
        return False
