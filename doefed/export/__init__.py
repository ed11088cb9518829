"""A run's envelopes as CSIP-AUS controls, and as a plain table of limits."""

from doefed.export.exporting import export_results

__all__ = ["export_results"]
