"""What `doefed audit` left in a results folder."""

import json
from typing import NamedTuple

from doefed.results.reading import Results


class Audited(NamedTuple):
    lines: list[str]
    passed: bool | None  # None without an audit


def audited(results: Results) -> Audited:
    try:
        audit = json.loads((results.path / "audit.json").read_bytes())
        return Audited([str(line) for line in audit["lines"]], audit.get("passed"))
    except FileNotFoundError:
        return Audited([], None)
    except (OSError, ValueError, LookupError, TypeError):
        return Audited(["audit.json cannot be read. `doefed audit` writes it again."], None)
