"""Compiling a user's OpenDSS script."""

from pathlib import Path
from typing import Any

from opendssdirect import dss


def compile_master(master: Path, frequency_hz: float | None = None) -> tuple[Any, list[str]]:
    """A fresh engine holding the model as its master file leaves it, and notes for the user."""
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    if frequency_hz:
        engine(f"set defaultbasefrequency={frequency_hz}")
    engine(f'redirect "{master.resolve()}"')
    return engine, []
