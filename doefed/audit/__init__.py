"""Testing a run's envelopes in OpenDSS, apart from the solver and the search that issued them."""

from doefed.audit.auditing import audit_results
from doefed.audit.findings import Audit

__all__ = ["Audit", "audit_results"]
