"""The network operator's P-Q envelopes."""
