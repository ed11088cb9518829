"""`doefed audit`."""

import sys
from pathlib import Path

import click

from doefed.audit import audit_results
from doefed.audit.wording import sentences, write_audit
from doefed.results.reading import Results

BROKEN = 3  # click has 1 for an error and 2 for misuse


@click.command("audit")
@click.argument("folder", metavar="RESULTS", type=click.Path(path_type=Path))
@click.option("--opf/--no-opf", default=True, help="Find the curtailment that a central OPF would have needed.")
def command(folder: Path, opf: bool) -> None:
    """Search a run's envelopes in OpenDSS for the worst joint point. Exit 3 if a limit can be broken."""
    results = Results(folder)
    cases = results.summary["steps_done"] * len(results.study.sites())
    with click.progressbar(length=cases, label="Auditing", file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        audit = audit_results(results, opf=opf, progress=lambda: bar.update(1))
    lines = sentences(audit, results)
    click.echo("\n".join(lines))
    write_audit(folder / "audit.json", audit, lines)
    click.echo(f"Wrote {folder / 'audit.json'}.")
    if not audit.passed:
        sys.exit(BROKEN)
