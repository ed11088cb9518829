"""Writing an export."""

import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from doefed.errors import InputError
from doefed.export.csip import NAMESPACES, Writer
from doefed.export.folder import file_stem, replacing
from doefed.export.limits import Limits
from doefed.export.statement import statement
from doefed.results.reading import Results
from doefed.tables.cells import write_table

FOLDER = "csip-aus"
HOUSE_COLUMNS = ("control_list", "default_control", "default_import_kw", "default_export_kw")


def export_results(
    results: Results | str | os.PathLike[str], out: Path | None = None, *, version: str = "1.2", pen: int = 0
) -> list[str]:
    """Write the export, by default under the results. Returns the statement of what carries over."""
    if version not in NAMESPACES:
        raise InputError(f"CSIP-AUS {version} is not known. Give {' or '.join(NAMESPACES)}.")
    if not 0 <= pen < 2**32:
        raise InputError(f"The enterprise number {pen} does not fit an mRID. Give 0 to {2**32 - 1}.")
    results = results if isinstance(results, Results) else Results(results)
    limits, time = Limits(results), results.study.time
    writer = Writer(version, pen, created_s=int(time.start.timestamp()) - time.step_s)
    with replacing(out or results.path / FOLDER) as folder:
        write_table(folder / "limits.csv", limits.header, limits.rows())
        write_table(
            folder / "houses.csv", [*limits.name_columns, *HOUSE_COLUMNS], _write_houses(folder, limits, writer)
        )
        lines = statement(results, limits, version)
        (folder / "README.txt").write_text("\n\n".join(textwrap.fill(line, 100) for line in lines) + "\n", "utf-8")
    return lines


def _write_houses(folder: Path, limits: Limits, writer: Writer) -> Iterator[list[Any]]:
    """Write each house's two documents, and yield its row of the index."""
    for kind in ("controls", "defaults"):
        (folder / kind).mkdir()
    for house, (name, default_w) in enumerate(zip(limits.names, limits.default_w.tolist(), strict=True)):
        stem = file_stem(house + 1, len(limits.names), name)
        documents = {
            f"controls/{stem}.xml": writer.control_list(ascii(name), limits.controls(house)),
            f"defaults/{stem}.xml": writer.default_control(ascii(name), *default_w),
        }
        for path, document in documents.items():
            (folder / path).write_bytes(document.encode())
        yield [*name, *documents, *(limit_w / 1000 for limit_w in default_w)]
