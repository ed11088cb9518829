"""Co-simulation of dynamic operating envelopes and air-conditioner demand response."""

__version__ = "0.1.0"
