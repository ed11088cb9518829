"""What of a certificate the exported limits keep, and what they lose."""

from doefed.export.limits import Limits
from doefed.results.reading import Results

CARRIED = (
    "Carried over: each envelope's most import and most export, rounded down. A house that keeps to its limits "
    "imports and exports no more than its envelope allows."
)
REACTIVE = (
    "Not carried over: reactive power. CSIP-AUS limits have no Q axis, so a house can keep to them and yet be "
    "outside its envelope."
)
MINIMUMS = "Not carried over: minimums. A limit allows everything down to zero"
NO_LONGER = (
    "So the limits alone are not certified. A certified step is safe while every house also stays in its P-Q "
    "envelope, and every other customer in its reported range."
)
NEVER = "None of these envelopes was certified, so nothing here is known to be safe."
CLIPPED = (
    "A run records a static, uniform or default limit only as far as its house could reach, so such a limit may be "
    "lower here than it was issued."
)
DEFAULTS = "The default controls, which apply when no other is active, were never certified."


def statement(results: Results, limits: Limits, version: str) -> list[str]:
    study, certified, controls = results.study, limits.by_status["certified"], limits.by_status.total()
    marked = ", ".join(f"{count:,} {status}" for status, count in sorted(limits.by_status.items()))
    lines = [f"CSIP-AUS {version}: {controls:,} controls ({marked}) for {len(limits.names):,} DOE houses."]
    if results.status != "complete":
        done = results.summary["steps_done"]
        lines.append(f"The run's status is {results.status}: {done:,} of its {study.time.steps:,} steps are here.")
    lines += [CARRIED, REACTIVE]
    if certified:
        needs = f"{limits.must_export:,} need their house to export and {limits.must_import:,} need it to import"
        lines.append(f"{MINIMUMS}. Of the certified envelopes, {needs}.")
        lines.append(NO_LONGER + " The controls not marked certified never had a certificate." * (certified < controls))
    else:
        lines += [f"{MINIMUMS}.", NEVER]
    if study.envelopes.method != "certified" or study.field.link_loss_share or study.field.disobey_share:
        lines.append(CLIPPED)
    return [*lines, DEFAULTS]
