"""Co-simulation of dynamic operating envelopes and air-conditioner demand response.

Every federate imports this package, so `doefed.api` is loaded only when one of its names is used.
"""

from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["DoefedError", "InputError", "Results", "RunError", "init", "load", "run", "write_report"]

if TYPE_CHECKING:
    from doefed.api import DoefedError, InputError, Results, RunError, init, load, run, write_report


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'doefed' has no attribute '{name}'")
    from doefed import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
