"""Reading everything that a study names, before any process starts."""

from dataclasses import dataclass, field

from doefed.grid.model import Model
from doefed.study.keys import Study


@dataclass
class Findings:
    """What was understood, and what the user should look at although the study can run."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_study(study: Study) -> Findings:
    """What the study's files hold. Raises one InputError with every fault."""
    findings = Findings()
    for master, frequency_hz in {(site.model, site.frequency_hz): None for site in study.sites()}:
        model = Model(master, frequency_hz)
        findings.lines.append(f"{master}: {len(model.customers)} customers")
        findings.warnings += model.notes
    return findings
