"""The audit, the study's keys and the software that ran it."""

import json

from doefed.report.parts import Section, Table
from doefed.report.words import study_keys
from doefed.results.reading import Results


def audit(results: Results) -> Section:
    try:
        lines = json.loads((results.path / "audit.json").read_bytes())["lines"]
        rows = [[str(line)] for line in lines]
    except FileNotFoundError:
        return Section("audit", "Audit")
    except (OSError, ValueError, LookupError, TypeError):
        return Section("audit", "Audit", ["audit.json cannot be read. `doefed audit` writes it again."])
    return Section("audit", "Audit", tables=[Table("audit-lines", "What doefed audit found in OpenDSS", (), rows)])


def section(results: Results) -> Section:
    summary = results.summary
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    keys = Table("keys", "Every key, as resolved", ("Key", "Value"), list(study_keys(summary["study"]).items()), True)
    return Section("study", "The study", [f"Started at {summary['started']}, with {versions}."], tables=[keys])
