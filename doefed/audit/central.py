"""The PV that one controller with full knowledge would have had to curtail."""

import numpy as np

from doefed.audit.cases import Case
from doefed.audit.cuts import broken_cuts
from doefed.audit.houses import Houses
from doefed.audit.relief import relieve


def least_curtailment_kw(case: Case, houses: Houses) -> float | None:
    """None where no setting of the inverters was found that holds every limit."""
    probe, levers = case.feeder.probe, houses.inverters()
    probe.set_source(float(case.source_pu.mean()) if len(case.source_pu) else None)
    unmoved_kva = np.zeros_like(levers.start_kva)
    amounts = relieve(probe, levers, lambda s_kva: broken_cuts(probe, s_kva, unmoved_kva), []).amounts
    return None if amounts is None else float(amounts[0].sum() + houses.over_limit_kw.sum())
