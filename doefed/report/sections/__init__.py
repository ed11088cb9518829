"""The parts of a run's page, one subject a module."""
